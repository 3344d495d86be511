{{- if eq .Values.tls.source "cert-manager" }}
{{- $name := include "flatdfs.name" . }}
{{- $issuer := .Values.tls.certManager.issuerRef }}
{{- if not $issuer }}
{{- $issuer = dict "kind" "Issuer" "name" (print $name "-authority") }}
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  {{- include "flatdfs.metadata" (list . "self-signed" "credentials") | nindent 2 }}
spec:
  selfSigned: {}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  {{- include "flatdfs.metadata" (list . "authority" "credentials") | nindent 2 }}
spec:
  isCA: true
  commonName: FlatDFS authority
  secretName: {{ $name }}-authority
  duration: 262800h # 30 years
  # With a new key, the holders of old and of new certificates would refuse each other.
  privateKey: {algorithm: ECDSA, size: 256, rotationPolicy: Never}
  issuerRef: {kind: Issuer, name: {{ $name }}-self-signed}
---
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  {{- include "flatdfs.metadata" (list . "authority" "credentials") | nindent 2 }}
spec:
  ca: {secretName: {{ $name }}-authority}
{{- end }}
{{- range list "node" "admin" "writer" "reader" }}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  {{- include "flatdfs.metadata" (list $ . "credentials") | nindent 2 }}
spec:
  commonName: {{ . }}
  secretName: {{ include "flatdfs.secret" (list $ .) | quote }}
  {{- if eq . "node" }}
  dnsNames: [flatdfs]
  usages: [digital signature, client auth, server auth]
  {{- else }}
  usages: [digital signature, client auth]
  {{- end }}
  privateKey: {algorithm: ECDSA, size: 256}
  issuerRef: {{ toJson $issuer }}
{{- end }}
{{- $s3 := include "flatdfs.s3" . | fromYaml }}
{{- if and $s3.enabled (not $s3.tlsSecret) }}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  {{- include "flatdfs.metadata" (list . "s3" "credentials") | nindent 2 }}
spec:
  commonName: FlatDFS S3 gateway
  secretName: {{ $name }}-s3
  dnsNames: {{ without (include "flatdfs.s3Hosts" . | splitList ",") "127.0.0.1" | toJson }}
  ipAddresses: [127.0.0.1]
  usages: [digital signature, server auth]
  privateKey: {algorithm: ECDSA, size: 256}
  issuerRef: {{ toJson $issuer }}
{{- end }}
{{- range .Values.tenants }}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  {{- include "flatdfs.metadata" (list $ (print "tenant-" .name) "credentials") | nindent 2 }}
spec:
  commonName: tenant-{{ .role }}
  uris: [{{ print "flatdfs://" (urlquery .root | replace "+" "%20" | replace "%2F" "/") | quote }}]
  secretName: {{ $name }}-tenant-{{ .name }}
  usages: [digital signature, client auth]
  privateKey: {algorithm: ECDSA, size: 256}
  issuerRef: {{ toJson $issuer }}
{{- end }}
{{- end }}
