{{/* The values under "mirror", as YAML. After "helm upgrade --reuse-values" from a release without them, they are absent. */}}
{{- define "flatdfs.mirror" -}}
{{- $defaults := dict "schedule" "30 * * * *" "volume" "/" "keep" 24 "deadlineSeconds" 86400 "maxAgeSeconds" 10800 "memory" "1Gi" -}}
{{- merge (deepCopy (.Values.mirror | default dict)) $defaults | toYaml -}}
{{- end }}

{{/* This works as the alert for backups does. */}}
{{- define "flatdfs.mirrorAlert" -}}
{{- $cronJob := printf "{namespace=%q,cronjob=\"%s-mirror\"}" .Release.Namespace (include "flatdfs.name" .) -}}
{{- $age := (include "flatdfs.mirror" . | fromYaml).maxAgeSeconds | int64 -}}
alert: FlatDFSMirrorTooOld
expr: >-
  absent(time() - kube_cronjob_status_last_successful_time{{ $cronJob }} < {{ $age }})
  unless on () (time() - kube_cronjob_created{{ $cronJob }} < {{ $age }})
for: 15m
labels: {severity: warning}
annotations:
  summary: "No run of the mirror has succeeded in the last {{ duration (toString $age) }}, or kube-state-metrics is not scraped."
  runbook_url: "#the-mirror-is-too-old"
{{- end }}
