# Writes some files, reads them back, compares them and removes them.
apiVersion: v1
kind: Pod
metadata:
  {{- include "flatdfs.metadata" (list . "test" "test") | nindent 2 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  activeDeadlineSeconds: 600
  automountServiceAccountToken: false
  restartPolicy: Never
  {{- include "flatdfs.pod" (list . nil) | nindent 2 }}
  {{- include "flatdfs.nodes" .Values.master | nindent 2 }}
  containers:
    - name: files
      {{- include "flatdfs.container" . | nindent 6 }}
      {{- include "flatdfs.smallResources" . | nindent 6 }}
      args: [bench, smallfile, --files=2000, --concurrency=32]
      env:
        {{- include "flatdfs.clientEnv" . | nindent 8 }}
      volumeMounts:
        {{- include "flatdfs.certsMount" . | nindent 8 }}
  volumes:
    {{- include "flatdfs.certsVolume" (list . "writer") | nindent 4 }}
