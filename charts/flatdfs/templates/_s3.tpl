{{/* The values under "s3", as YAML. After "helm upgrade --reuse-values" from a release without them, they are absent. */}}
{{- define "flatdfs.s3" -}}
{{- $own := deepCopy (.Values.s3 | default dict) -}}
{{- $resources := dict "requests" (dict "cpu" "250m" "memory" "256Mi") "limits" (dict "memory" "1Gi") -}}
{{- range $name, $default := dict "replicas" 2 "root" "/buckets" "resources" $resources "ingress" dict -}}
{{- if not (hasKey $own $name) }}{{ $_ := set $own $name $default }}{{ end -}}
{{- end -}}
{{- toYaml $own -}}
{{- end }}

{{/* The names of the Service, and the further domains, with commas. */}}
{{- define "flatdfs.s3Domains" -}}
{{- $s3 := include "flatdfs.s3" . | fromYaml -}}
{{- $service := print (include "flatdfs.name" .) "-s3" -}}
{{- $inNamespace := print $service "." .Release.Namespace -}}
{{- $all := list $service $inNamespace (print $inNamespace ".svc") (print $inNamespace ".svc.cluster.local") -}}
{{- concat $all ($s3.domains | default list) (list $s3.ingress.host) | compact | uniq | join "," -}}
{{- end }}

{{/* What the gateway's certificate is for, with commas. */}}
{{- define "flatdfs.s3Hosts" -}}
localhost,127.0.0.1{{ range splitList "," (include "flatdfs.s3Domains" .) }},{{ . }},*.{{ . }}{{ end }}
{{- end }}
