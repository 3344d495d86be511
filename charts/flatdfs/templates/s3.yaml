{{- $s3 := include "flatdfs.s3" . | fromYaml }}
{{- if $s3.enabled }}
{{- $name := include "flatdfs.name" . }}
{{- $gateway := list . "s3" }}
{{- $generated := eq .Values.tls.source "generate" }}
{{- if not (or $generated $s3.keysSecret) }}
{{- fail "a key for S3 is generated only with tls.source=generate; name a Secret with keys.yaml in s3.keysSecret" }}
{{- end }}
{{- if and (eq .Values.tls.source "existing") (not $s3.tlsSecret) }}
{{- fail "with tls.source=existing the chart cannot make a certificate for S3; name its Secret in s3.tlsSecret" }}
{{- end }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "flatdfs.metadata" (list . "s3" "s3") | nindent 2 }}
spec:
  replicas: {{ int $s3.replicas }}
  selector:
    matchLabels:
      {{- include "flatdfs.selector" $gateway | nindent 6 }}
  template:
    metadata:
      {{- include "flatdfs.serverPodMetadata" $gateway | nindent 6 }}
    spec:
      automountServiceAccountToken: false
      {{- include "flatdfs.pod" (list . nil) | nindent 6 }}
      {{- /* The helpers look the component up among the values. */}}
      {{- $filled := merge (dict "Values" (merge (dict "s3" $s3) (omit .Values "s3"))) (omit . "Values") }}
      {{- include "flatdfs.serverScheduling" (list $filled "s3") | nindent 6 }}
      containers:
        - {{- include "flatdfs.serverContainer" (list $filled "s3") | nindent 10 }}
            {{- if $generated }}
            - {name: FLATDFS_ACCESS_KEY, valueFrom: {secretKeyRef: {name: {{ $name }}-s3-key, key: AWS_ACCESS_KEY_ID}}}
            - {name: FLATDFS_SECRET_KEY, valueFrom: {secretKeyRef: {name: {{ $name }}-s3-key, key: AWS_SECRET_ACCESS_KEY}}}
            {{- end }}
          args:
            - s3
            - --listen=:9000
            - --tls=/tls
            - {{ print "--root=" (replace "$" "$$" $s3.root) | toJson }}
            - --domain={{ include "flatdfs.s3Domains" . }}
            {{- if $s3.keysSecret }}
            - --keys=/keys/keys.yaml
            {{- end }}
            {{- range $s3.extraArgs }}
            - {{ quote . }}
            {{- end }}
          {{- /* So that the Service sends it nothing new by the time it stops. */}}
          lifecycle: {preStop: {sleep: {seconds: 5}}}
          ports:
            - {name: s3, containerPort: 9000}
            - {name: http, containerPort: 7401}
          volumeMounts:
            {{- include "flatdfs.certsMount" . | nindent 12 }}
            - {name: tls, mountPath: /tls, readOnly: true}
            {{- if $s3.keysSecret }}
            - {name: keys, mountPath: /keys, readOnly: true}
            {{- end }}
      volumes:
        {{- include "flatdfs.certsVolume" (list . "writer") | nindent 8 }}
        - name: tls
          secret: {secretName: {{ $s3.tlsSecret | default (print $name "-s3") | quote }}, defaultMode: 288}
        {{- with $s3.keysSecret }}
        - name: keys
          secret: {secretName: {{ quote . }}, defaultMode: 288}
        {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "flatdfs.metadata" (list . "s3" "s3") | nindent 2 }}
spec:
  selector:
    {{- include "flatdfs.selector" $gateway | nindent 4 }}
  ports:
    - {name: https, port: 443, targetPort: s3, appProtocol: https}
{{- if and .Values.disruptionBudgets (gt (int $s3.replicas) 1) }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "flatdfs.metadata" (list . "s3" "s3") | nindent 2 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "flatdfs.selector" $gateway | nindent 6 }}
{{- end }}
{{- with $s3.ingress.host }}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  {{- include "flatdfs.metadata" (list $ "s3" "s3") | nindent 2 }}
  {{- with $s3.ingress.annotations }}
  annotations: {{ toJson . }}
  {{- end }}
spec:
  {{- with $s3.ingress.className }}
  ingressClassName: {{ quote . }}
  {{- end }}
  tls:
    - hosts: {{ list . (print "*." .) | toJson }}
      secretName: {{ $s3.ingress.tlsSecret | default $s3.tlsSecret | default (print $name "-s3") | quote }}
  rules:
    {{- range list . (print "*." .) }}
    - host: {{ quote . }}
      http:
        paths:
          - {path: /, pathType: Prefix, backend: {service: {name: {{ $name }}-s3, port: {name: https}}}}
    {{- end }}
{{- end }}
{{- end }}
