{{/*
Only the Job knows that a backup has reached its volume, so the age comes from kube-state-metrics.
The rule asks for a recent success to be absent. So it also fires if there never was one, or if nothing has the metric.
*/}}
{{- define "flatdfs.backupAlert" -}}
{{- $cronJob := printf "{namespace=%q,cronjob=\"%s-backup\"}" .Release.Namespace (include "flatdfs.name" .) -}}
{{- $usual := mul 2 (include "flatdfs.backupPeriod" .) | add (include "flatdfs.backupDeadline" .) -}}
{{- $age := .Values.backup.maxAgeSeconds | default $usual | int64 -}}
alert: FlatDFSBackupTooOld
expr: >-
  absent(time() - kube_cronjob_status_last_successful_time{{ $cronJob }} < {{ $age }})
  unless on () (time() - kube_cronjob_created{{ $cronJob }} < {{ $age }})
for: 15m
labels: {severity: warning}
annotations:
  summary: "No backup has succeeded in the last {{ duration (toString $age) }}, or kube-state-metrics is not scraped."
  runbook_url: "#back-up-and-restore"
{{- end }}
