{{- if .Values.backup.enabled }}
{{- range $task := list "backup" "restore" }}
{{- $restores := eq $task "restore" }}
---
apiVersion: batch/v1
kind: CronJob
metadata:
  {{- include "flatdfs.metadata" (list $ $task $task) | nindent 2 }}
spec:
  schedule: {{ quote $.Values.backup.schedule }}
  {{- if $restores }}
  # This is only a template, for: kubectl create job --from
  suspend: true
  {{- end }}
  concurrencyPolicy: Forbid
  # A backup that is late is still made, until the next one is due.
  startingDeadlineSeconds: {{ include "flatdfs.backupPeriod" $ }}
  jobTemplate:
    spec:
      # This also counts the time that its pod waits for a node or a volume.
      activeDeadlineSeconds: {{ ternary 86400 (include "flatdfs.backupDeadline" $) $restores }}
      backoffLimit: 2
      template:
        metadata:
          labels:
            {{- include "flatdfs.selector" (list $ $task) | nindent 12 }}
        spec:
          automountServiceAccountToken: false
          restartPolicy: Never
          {{- include "flatdfs.pod" (list $ nil) | nindent 10 }}
          {{- include "flatdfs.nodes" $.Values.master | nindent 10 }}
          containers:
            - name: {{ $task }}
              {{- include "flatdfs.container" $ | nindent 14 }}
              {{- include "flatdfs.smallResources" $ | nindent 14 }}
              env:
                {{- include "flatdfs.clientEnv" $ | nindent 16 }}
              args:
                - {{ $task }}
                - /backups/namespace.backup{{ if and $restores $.Values.backup.restoreFrom }}.{{ $.Values.backup.restoreFrom }}{{ end }}
                {{- if $restores }}
                {{- include "flatdfs.etcdArgs" $ | nindent 16 }}
                {{- else }}
                - --keep={{ $.Values.backup.keep }}
                {{- end }}
              volumeMounts:
                - {name: backups, mountPath: /backups}
                {{- include (ternary "flatdfs.etcdMounts" "flatdfs.certsMount" $restores) $ | nindent 16 }}
          volumes:
            - {name: backups, persistentVolumeClaim: {claimName: {{ quote $.Values.backup.existingClaim }}}}
            {{- if $restores }}
            {{- include "flatdfs.etcdVolumes" $ | nindent 12 }}
            {{- else }}
            {{- include "flatdfs.certsVolume" (list $ "admin") | nindent 12 }}
            {{- end }}
{{- end }}
{{- end }}
