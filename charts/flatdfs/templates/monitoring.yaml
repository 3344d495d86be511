# Lists the HTTP port of every server.
apiVersion: v1
kind: Service
metadata:
  {{- include "flatdfs.metadata" (list . "servers" "servers") | nindent 2 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    {{- include "flatdfs.selector" (list . "") | nindent 4 }}
  ports:
    - {name: http, port: 7401, targetPort: http}
{{- if .Values.serviceMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ include "flatdfs.name" . }}
  namespace: {{ quote .Release.Namespace }}
  labels:
    {{- merge (include "flatdfs.labels" (list . "") | fromYaml) .Values.serviceMonitor.labels | toYaml | nindent 4 }}
spec:
  selector:
    matchLabels:
      {{- include "flatdfs.selector" (list . "servers") | nindent 6 }}
  podTargetLabels: [app.kubernetes.io/component]
  endpoints:
    - port: http
      interval: {{ .Values.serviceMonitor.interval }}
{{- end }}
{{- if .Values.alerts.enabled }}
{{- if not .Values.serviceMonitor.enabled }}
{{- fail "the alerts need metrics; also set serviceMonitor.enabled" }}
{{- end }}
{{- $selector := printf "namespace=%q,job=\"%s-servers\"" .Release.Namespace (include "flatdfs.name" .) }}
{{- $rules := .Files.Get "files/alerts.yaml" | replace "job=\"flatdfs-servers\"" $selector | fromYaml }}
{{- if .Values.backup.enabled }}
{{- $group := first $rules.groups }}
{{- $_ := set $group "rules" (append $group.rules (include "flatdfs.backupAlert" . | fromYaml)) }}
{{- end }}
{{- if (include "flatdfs.mirror" . | fromYaml).enabled }}
{{- $group := first $rules.groups }}
{{- $_ := set $group "rules" (append $group.rules (include "flatdfs.mirrorAlert" . | fromYaml)) }}
{{- end }}
{{- range (first $rules.groups).rules }}
{{- /* An alert for something absent has no series to take these from. */}}
{{- $_ := merge .labels (dict "namespace" $.Release.Namespace "job" (printf "%s-servers" (include "flatdfs.name" $))) }}
{{- $_ := set .annotations "runbook_url" (printf "%s#%s" $.Values.alerts.runbookURL (splitList "#" .annotations.runbook_url | last)) }}
{{- end }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "flatdfs.name" . }}
  namespace: {{ quote .Release.Namespace }}
  labels:
    {{- merge (include "flatdfs.labels" (list . "") | fromYaml) .Values.alerts.labels | toYaml | nindent 4 }}
spec:
  {{- toYaml $rules | nindent 2 }}
{{- end }}
{{- if .Values.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "flatdfs.name" . }}-dashboard
  namespace: {{ quote .Release.Namespace }}
  labels:
    {{- merge (include "flatdfs.labels" (list . "") | fromYaml) .Values.dashboard.labels | toYaml | nindent 4 }}
data:
  flatdfs.json: {{ .Files.Get "files/dashboard.json" | toJson }}
{{- end }}
