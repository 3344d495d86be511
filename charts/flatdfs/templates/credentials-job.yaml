{{- define "flatdfs.credentialsHook" -}}
annotations:
  helm.sh/hook: pre-install,pre-upgrade
  helm.sh/hook-weight: {{ quote . }}
  helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
{{- end }}
{{- define "flatdfs.credentialsPod" -}}
serviceAccountName: {{ include "flatdfs.name" . }}-credentials
restartPolicy: Never
{{ include "flatdfs.pod" (list . nil) }}
{{- include "flatdfs.nodes" .Values.master }}
{{- with .Values.tenants }}
{{- /* These run one at a time, so only the first can make the authority. */}}
initContainers:
  {{- range . }}
  - name: tenant-{{ .name }}
    {{- include "flatdfs.container" $ | nindent 4 }}
    {{- include "flatdfs.smallResources" $ | nindent 4 }}
    args:
      - certs
      - --secrets={{ include "flatdfs.name" $ }}
      - --name=tenant-{{ .name }}
      - --role={{ .role }}
      {{- /* Kubernetes would expand $(NAME). */}}
      - {{ print "--root=" (replace "$" "$$" .root) | toJson }}
  {{- end }}
{{- end }}
containers:
  - name: certs
    {{- include "flatdfs.container" . | nindent 4 }}
    {{- include "flatdfs.smallResources" . | nindent 4 }}
    args:
      - certs
      - --secrets={{ include "flatdfs.name" . }}
      {{- if (include "flatdfs.s3" . | fromYaml).enabled }}
      - --s3-hosts={{ include "flatdfs.s3Hosts" . }}
      {{- end }}
{{- end }}

{{- if eq .Values.tls.source "generate" }}
{{- /* A template could keep its Secrets only by looking them up, which "helm template" and Argo CD cannot. */}}
{{- $name := include "flatdfs.name" . }}
{{- $pod := include "flatdfs.credentialsPod" . }}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "flatdfs.metadata" (list . "credentials" "credentials") | nindent 2 }}
  {{- include "flatdfs.credentialsHook" 0 | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "flatdfs.metadata" (list . "credentials" "credentials") | nindent 2 }}
  {{- include "flatdfs.credentialsHook" 0 | nindent 2 }}
rules:
  # Kubernetes cannot limit creation to certain names.
  - {apiGroups: [""], resources: [secrets], verbs: [create]}
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, update]
    resourceNames:
      {{- range list "authority" "node" "admin" "writer" "reader" "s3" }}
      - {{ $name }}-{{ . }}
      {{- end }}
      {{- range .Values.tenants }}
      - {{ $name }}-tenant-{{ .name }}
      {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "flatdfs.metadata" (list . "credentials" "credentials") | nindent 2 }}
  {{- include "flatdfs.credentialsHook" 1 | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}-credentials}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}-credentials, namespace: {{ quote .Release.Namespace }}}
---
apiVersion: batch/v1
kind: Job
metadata:
  {{- /* A Job cannot change, so "kubectl apply" needs a new name for a new one. */}}
  {{- include "flatdfs.metadata" (list . (print "credentials-" (sha256sum $pod | trunc 6)) "credentials") | nindent 2 }}
  {{- include "flatdfs.credentialsHook" 2 | nindent 2 }}
spec:
  activeDeadlineSeconds: 1800
  ttlSecondsAfterFinished: 3600
  template:
    spec:
      {{- $pod | nindent 6 }}
{{- end }}
