{{/* The values under "csi", as YAML. After "helm upgrade --reuse-values" from a release without them, they are absent. */}}
{{- define "flatdfs.csi" -}}
{{- $defaults := dict "cache" "128Mi" "maxClaims" 32 "kubeletDir" "/var/lib/kubelet" -}}
{{- $_ := set $defaults "storageClass" (dict "reclaimPolicy" "Delete") -}}
{{- $_ = set $defaults "images" (dict
  "provisioner" "registry.k8s.io/sig-storage/csi-provisioner:v6.4.1"
  "resizer" "registry.k8s.io/sig-storage/csi-resizer:v2.3.1"
  "snapshotter" "registry.k8s.io/sig-storage/csi-snapshotter:v8.7.1"
  "registrar" "registry.k8s.io/sig-storage/csi-node-driver-registrar:v2.17.0") -}}
{{- merge (deepCopy (.Values.csi | default dict)) $defaults | toYaml -}}
{{- end }}

{{/* It differs between any two releases, and has at most 63 characters. */}}
{{- define "flatdfs.driverName" -}}
{{- $name := print (include "flatdfs.name" .) "." .Release.Namespace -}}
{{- if gt (len $name) 55 }}{{ $name = print (include "flatdfs.name" .) "." (sha256sum $name | trunc 12) }}{{ end -}}
{{- $name }}.flatdfs
{{- end }}

{{- define "flatdfs.storageClassName" -}}
{{- $name := include "flatdfs.name" . -}}
{{- if ne $name .Release.Namespace }}{{ $name = print $name "." .Release.Namespace }}{{ end -}}
{{- (include "flatdfs.csi" . | fromYaml).storageClass.name | default $name -}}
{{- end }}

{{/* The start of a DaemonSet's spec, up to its containers. Takes (list $ "component"). */}}
{{- define "flatdfs.csiNodePod" -}}
{{- $ := first . }}{{ $csi := include "flatdfs.csi" $ | fromYaml -}}
selector:
  matchLabels:
    {{- include "flatdfs.selector" . | nindent 4 }}
template:
  metadata:
    {{- include "flatdfs.serverPodMetadata" . | nindent 4 }}
  spec:
    enableServiceLinks: false
    {{- with $.Values.image.pullSecrets }}
    imagePullSecrets:
      {{- range . }}
      - name: {{ quote . }}
      {{- end }}
    {{- end }}
    {{- /* A mount looks at the threads that wait for it, to let those go that are being killed. */}}
    hostPID: true
    securityContext: {runAsUser: 0, runAsGroup: 0}
    {{- /* A node that shuts down stops these after the pods that use them. */}}
    priorityClassName: system-node-critical
    tolerations: [{operator: Exists}]
    nodeSelector: {{ merge (deepCopy ($csi.nodeSelector | default dict)) (dict "kubernetes.io/os" "linux") | toJson }}
{{- end }}

{{/* A container of "flatdfs csi" on a node. Ends with the list of its flags. Takes (list $ "part"). */}}
{{- define "flatdfs.csiNodeContainer" -}}
{{- $ := first . -}}
name: {{ last . }}
{{ include "flatdfs.image" $ }}
securityContext: {privileged: true, readOnlyRootFilesystem: true}
env:
  {{- include "flatdfs.clientEnv" $ | nindent 2 }}
  - {name: NODE, valueFrom: {fieldRef: {fieldPath: spec.nodeName}}}
args:
  - csi
  - --part={{ last . }}
  - --endpoint=/csi/csi.sock
  - --node=$(NODE)
{{- end }}

{{/* One of Kubernetes' own containers. Ends with the list of its flags. Takes (list $ "name"). */}}
{{- define "flatdfs.csiSidecar" -}}
name: {{ last . }}
image: {{ get (include "flatdfs.csi" (first .) | fromYaml).images (last .) | quote }}
terminationMessagePolicy: FallbackToLogsOnError
resources:
  requests: {cpu: 10m, memory: 32Mi}
args:
  - --csi-address=/csi/csi.sock
{{- end }}
