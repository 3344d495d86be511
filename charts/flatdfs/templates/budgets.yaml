{{- if .Values.disruptionBudgets }}
{{- $v := .Values }}
{{- /* Whether the cluster serves all data with one such pod down. */}}
{{- $spare := dict "master" (gt (int $v.master.replicas) 1) }}
{{- $_ := set $spare "chunkserver" (and (gt (int $v.copies) 1) (gt (int $v.chunkserver.replicas) (include "flatdfs.minCopies" . | int))) }}
{{- if not $v.etcd.external.endpoints }}
{{- $_ := set $spare "etcd" (gt (int $v.etcd.replicas) 1) }}
{{- end }}
{{- range $component, $hasSpare := $spare }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "flatdfs.metadata" (list $ $component $component) | nindent 2 }}
spec:
  maxUnavailable: {{ ternary 1 0 $hasSpare }}
  selector:
    matchLabels:
      {{- include "flatdfs.selector" (list $ $component) | nindent 6 }}
{{- end }}
{{- end }}
