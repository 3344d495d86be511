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
