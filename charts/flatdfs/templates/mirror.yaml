{{- $mirror := include "flatdfs.mirror" . | fromYaml }}
{{- if $mirror.enabled }}
{{- if eq (empty $mirror.existingClaim) (empty $mirror.target) }}
{{- fail "the mirror needs one place; set either mirror.existingClaim or mirror.target" }}
{{- end }}
apiVersion: batch/v1
kind: CronJob
metadata:
  {{- include "flatdfs.metadata" (list . "mirror" "mirror") | nindent 2 }}
spec:
  schedule: {{ quote $mirror.schedule }}
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: {{ int64 $mirror.maxAgeSeconds }}
  jobTemplate:
    spec:
      activeDeadlineSeconds: {{ int64 $mirror.deadlineSeconds }}
      backoffLimit: 2
      template:
        metadata:
          labels:
            {{- include "flatdfs.selector" (list . "mirror") | nindent 12 }}
        spec:
          automountServiceAccountToken: false
          restartPolicy: Never
          {{- $pod := include "flatdfs.pod" (list . nil) | fromYaml }}
          {{- if $mirror.existingClaim }}
          {{- /* Only root can keep owners. An fsGroup would have the kubelet change the copy's groups and modes. */}}
          {{- $_ := set $pod "securityContext" (dict "runAsUser" 0 "runAsGroup" 0 "seccompProfile" (dict "type" "RuntimeDefault")) }}
          {{- end }}
          {{- toYaml $pod | nindent 10 }}
          {{- include "flatdfs.nodes" .Values.master | nindent 10 }}
          containers:
            - name: mirror
              {{- $container := include "flatdfs.container" . | fromYaml }}
              {{- if $mirror.existingClaim }}
              {{- $_ := set $container.securityContext.capabilities "add" (list "CHOWN" "DAC_OVERRIDE" "FOWNER" "FSETID" "MKNOD" "SETFCAP") }}
              {{- end }}
              {{- toYaml $container | nindent 14 }}
              resources:
                requests: {cpu: 100m, memory: 256Mi}
                limits: {memory: {{ $mirror.memory }}}
              env:
                {{- include "flatdfs.clientEnv" . | nindent 16 }}
              args:
                - mirror
                - {{ quote $mirror.volume }}
                - {{ $mirror.target | default "/mirror/files" | quote }}
                - --keep={{ $mirror.keep }}
                {{- if $mirror.targetSecret }}
                - --target-certs=/target-certs
                {{- end }}
              volumeMounts:
                {{- include "flatdfs.certsMount" . | nindent 16 }}
                {{- if $mirror.existingClaim }}
                - {name: mirror, mountPath: /mirror}
                {{- end }}
                {{- if $mirror.targetSecret }}
                - {name: target-certs, mountPath: /target-certs, readOnly: true}
                {{- end }}
          volumes:
            {{- include "flatdfs.certsVolume" (list . "admin") | nindent 12 }}
            {{- with $mirror.existingClaim }}
            - {name: mirror, persistentVolumeClaim: {claimName: {{ quote . }}}}
            {{- end }}
            {{- with $mirror.targetSecret }}
            - {name: target-certs, secret: {secretName: {{ quote . }}, defaultMode: 288}}
            {{- end }}
{{- end }}
