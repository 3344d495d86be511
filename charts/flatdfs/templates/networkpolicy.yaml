{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "flatdfs.metadata" (list . "servers" "servers") | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "flatdfs.selector" (list . "") | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 7400}, {port: 7410}]
      from:
        - podSelector: {}
        {{- range .Values.networkPolicy.clients }}
        - {{ toJson . }}
        {{- end }}
    - ports: [{port: 2379}, {port: 2380}]
      from:
        - podSelector:
            matchLabels:
              {{- include "flatdfs.selector" (list . "") | nindent 14 }}
            matchExpressions:
              - {key: app.kubernetes.io/component, operator: In, values: [etcd, master, restore]}
    {{- if (include "flatdfs.s3" . | fromYaml).enabled }}
    # S3 checks keys by itself.
    - ports: [{port: 9000}]
    {{- end }}
    # Probes, metrics and the status page, which show the paths of volumes but no names of files.
    - ports: [{port: 7401}]
{{- end }}
