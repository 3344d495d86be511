{{/* The prefix of every name. It fits a Service, and leaves room for what a StatefulSet appends. */}}
{{- define "flatdfs.name" -}}
{{- $name := .Release.Name | replace "." "-" -}}
{{- if not (regexMatch "^[a-z]" $name) }}{{ $name = print "flatdfs-" $name }}{{ end -}}
{{- if not (contains "flatdfs" $name) }}{{ $name = print $name "-flatdfs" }}{{ end -}}
{{- if gt (len $name) 40 }}{{ $name = print (trunc 33 $name) "-" (sha256sum $name | trunc 6) }}{{ end -}}
{{- $name -}}
{{- end }}

{{/* Helpers that are about one component take (list $ "component"). */}}

{{/* These cannot change once installed, so no version belongs here. */}}
{{- define "flatdfs.selector" -}}
app.kubernetes.io/name: flatdfs
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
{{- with last . }}
app.kubernetes.io/component: {{ . }}
{{- end }}
{{- end }}

{{- define "flatdfs.labels" -}}
{{- $ := first . -}}
{{ include "flatdfs.selector" . }}
app.kubernetes.io/version: {{ $.Chart.AppVersion | replace "+" "_" | quote }}
app.kubernetes.io/managed-by: {{ $.Release.Service }}
helm.sh/chart: {{ print $.Chart.Name "-" $.Chart.Version | replace "+" "_" | trunc 63 }}
{{- end }}

{{/* Takes (list $ "suffix of the name" "component"). */}}
{{- define "flatdfs.metadata" -}}
name: {{ include "flatdfs.name" (first .) }}-{{ index . 1 }}
namespace: {{ (first .).Release.Namespace | quote }}
labels:
  {{- include "flatdfs.labels" . | nindent 2 }}
{{- end }}

{{- define "flatdfs.serverPodMetadata" -}}
labels:
  {{- merge (include "flatdfs.selector" . | fromYaml) (first .).Values.podLabels | toYaml | nindent 2 }}
{{- with (first .).Values.podAnnotations }}
annotations:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}

{{/* What every pod has. Takes (list $ groups). */}}
{{- define "flatdfs.pod" -}}
{{- $ := first . -}}
{{/* Kubernetes would name its variables FLATDFS_*, as flags are. */ -}}
enableServiceLinks: false
{{- with $.Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
securityContext:
  runAsNonRoot: true
  seccompProfile: {type: RuntimeDefault}
  {{- with $.Values.runAsUser }}
  runAsUser: {{ int . }}
  runAsGroup: {{ int . }}
  fsGroup: {{ int . }}
  {{- end }}
  fsGroupChangePolicy: OnRootMismatch
  {{- with last . }}
  supplementalGroups: {{ toJson . }}
  {{- end }}
{{- end }}

{{- define "flatdfs.image" -}}
image: {{ print .Values.image.repository ":" (.Values.image.tag | default .Chart.AppVersion | toJson | trimAll "\"") | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
terminationMessagePolicy: FallbackToLogsOnError
{{- end }}

{{/* What every container has that is not root. */}}
{{- define "flatdfs.container" -}}
{{ include "flatdfs.image" . }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{- define "flatdfs.smallResources" -}}
resources:
  requests: {cpu: 50m, memory: 128Mi}
  limits: {memory: 512Mi}
{{- end }}

{{/* Pods that are no servers go where the masters may. */}}
{{- define "flatdfs.nodes" -}}
{{- with .nodeSelector }}
nodeSelector: {{ toJson . }}
{{- end }}
{{- with .tolerations }}
tolerations: {{ toJson . }}
{{- end }}
{{- end }}

{{- define "flatdfs.serverScheduling" -}}
{{- $ := first . -}}
{{- $own := get $.Values (last .) -}}
{{- $peers := dict "matchLabels" (include "flatdfs.selector" . | fromYaml) -}}
{{- $apart := dict "topologyKey" "kubernetes.io/hostname" "labelSelector" $peers -}}
affinity:
  podAntiAffinity:
    {{- if eq $own.spread "required" }}
    requiredDuringSchedulingIgnoredDuringExecution:
      - {{ toJson $apart }}
    {{- else }}
    preferredDuringSchedulingIgnoredDuringExecution:
      - weight: 100
        podAffinityTerm: {{ toJson $apart }}
    {{- end }}
topologySpreadConstraints:
  - topologyKey: topology.kubernetes.io/zone
    maxSkew: 1
    whenUnsatisfiable: ScheduleAnyway
    labelSelector: {{ toJson $peers }}
{{- with $.Values.priorityClassName }}
priorityClassName: {{ quote . }}
{{- end }}
{{- include "flatdfs.nodes" $own }}
{{- end }}

{{/* Ends with the list of variables, so that the caller can add to it. */}}
{{- define "flatdfs.serverContainer" -}}
{{- $ := first . -}}
{{- $resources := (get $.Values (last .)).resources -}}
name: {{ last . }}
{{ include "flatdfs.container" $ }}
resources: {{ toJson $resources }}
{{/* Alive means that the process does not hang, whatever the other servers do. */ -}}
livenessProbe:
  httpGet: {path: /healthz, port: http}
  periodSeconds: 10
  timeoutSeconds: 10
  failureThreshold: 6
readinessProbe:
  httpGet: {path: /readyz, port: http}
  periodSeconds: 2
  timeoutSeconds: 2
  failureThreshold: 3
env:
  {{- include "flatdfs.clientEnv" $ | nindent 2 }}
  - {name: FLATDFS_HTTP, value: ":7401"}
  - {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
  - {name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
  {{- with dig "limits" "memory" "" $resources | default (dig "requests" "memory" "" $resources) }}
  - {name: GOMEMLIMIT, value: {{ include "flatdfs.percentOf" (list 90 .) | quote }}}
  {{- end }}
{{- end }}

{{- define "flatdfs.clientEnv" -}}
- {name: FLATDFS_MASTER, value: "{{ include "flatdfs.name" . }}-master:7400"}
- {name: FLATDFS_CERTS, value: /certs}
{{- end }}

{{/* Takes (list $ "role"). */}}
{{- define "flatdfs.secret" -}}
{{- get (first .).Values.tls.secrets (last .) | default (print (include "flatdfs.name" (first .)) "-" (last .)) -}}
{{- end }}

{{- define "flatdfs.certsVolume" -}}
- name: certs
  secret: {secretName: {{ include "flatdfs.secret" . | quote }}, defaultMode: 288} # 0440
{{- end }}

{{- define "flatdfs.certsMount" -}}
- {name: certs, mountPath: /certs, readOnly: true}
{{- end }}

{{/* The built-in members at one port, with commas. Takes (list $ port). */}}
{{- define "flatdfs.etcdMembers" -}}
{{- range $i := until (int (first .).Values.etcd.replicas) -}}
{{ if $i }},{{ end }}{{ include "flatdfs.name" (first $) }}-etcd-{{ $i }}:{{ last $ }}
{{- end -}}
{{- end }}

{{/* The flags, volume and mount with which a pod reaches etcd. */}}
{{- define "flatdfs.etcdArgs" -}}
- --etcd={{ join "," .Values.etcd.external.endpoints | default (include "flatdfs.etcdMembers" (list . 2379)) }}
{{- if .Values.etcd.external.secretName }}
- --etcd-certs=/etcd-certs
{{- end }}
{{- end }}

{{- define "flatdfs.etcdVolumes" -}}
{{ include "flatdfs.certsVolume" (list . "node") }}
{{- with .Values.etcd.external.secretName }}
- name: etcd-certs
  secret: {secretName: {{ quote . }}, defaultMode: 288}
{{- end }}
{{- end }}

{{- define "flatdfs.etcdMounts" -}}
{{ include "flatdfs.certsMount" . }}
{{- if .Values.etcd.external.secretName }}
- {name: etcd-certs, mountPath: /etcd-certs, readOnly: true}
{{- end }}
{{- end }}

{{/* In bytes. Takes (list percent "size"), with a size that the schema allows. */}}
{{- define "flatdfs.percentOf" -}}
{{- $units := dict "Mi" 1048576 "Gi" 1073741824 "Ti" 1099511627776 "M" 1000000 "G" 1000000000 "T" 1000000000000 -}}
{{- mulf (regexFind "^[0-9.]+" (last .)) (get $units (regexFind "[A-Za-z]+$" (last .))) (first .) 0.01 | int64 -}}
{{- end }}

{{/*
The spec of a claim template. Takes (list $ "component" values "volume mode" count).
A StatefulSet refuses any change to it, so the size stays what it was, and the leader enlarges the claims.
*/}}
{{- define "flatdfs.claimSpec" -}}
{{- $ := first . }}{{ $component := index . 1 }}{{ $own := index . 2 }}{{ $mode := index . 3 }}{{ $count := int (index . 4) -}}
{{- $size := $own.firstSize | default $own.size -}}
{{- $class := $own.storageClass | default $.Values.storageClass -}}
{{- with lookup "apps/v1" "StatefulSet" $.Release.Namespace (print (include "flatdfs.name" $) "-" $component) -}}
  {{- $was := (first .spec.volumeClaimTemplates).spec -}}
  {{- $size = $was.resources.requests.storage -}}
  {{- if or (ne $class ($was.storageClassName | default "")) (ne $mode $was.volumeMode) (ne $count (len .spec.volumeClaimTemplates)) -}}
    {{- fail (printf "each %s has %d claims in %s mode with the StorageClass %q, and that cannot change; keep those values, and add space by raising the size or the number of chunkservers" $component (len .spec.volumeClaimTemplates) $was.volumeMode ($was.storageClassName | default "")) -}}
  {{- end -}}
{{- end -}}
accessModes: [ReadWriteOnce]
volumeMode: {{ $mode }}
{{- with $class }}
storageClassName: {{ quote . }}
{{- end }}
resources: {requests: {storage: {{ quote $size }}}}
{{- end }}

{{- define "flatdfs.minCopies" -}}
{{ .Values.minCopies | default (add1 (div .Values.copies 2)) | int }}
{{- end }}

{{/* After "helm upgrade --reuse-values", a value that is newer than the release is absent. */}}
{{- define "flatdfs.backupDeadline" -}}
{{ .Values.backup.deadlineSeconds | default 3600 | int64 }}
{{- end }}

{{/* The longest that the schedule can leave between two backups, in seconds. */}}
{{- define "flatdfs.backupPeriod" -}}
{{- $schedule := trim .Values.backup.schedule -}}
{{- $hours := get (dict "@hourly" 1 "@daily" 24 "@midnight" 24 "@weekly" 168 "@monthly" 744 "@yearly" 8784 "@annually" 8784) $schedule | default 1 -}}
{{- $fields := regexSplit `\s+` $schedule -1 | reverse -}}
{{- if ge (len $fields) 5 -}}
  {{- /* From the end: the day of the week, the month, the day of the month and the hour. */ -}}
  {{- range $i, $span := list 168 8784 744 24 -}}
    {{- if not (has (index $fields $i) (list "*" "?")) }}{{ $hours = max $hours $span }}{{ end -}}
  {{- end -}}
{{- else if hasPrefix "@every" $schedule -}}
  {{- $hours = regexFind "[0-9]+h" $schedule | trimSuffix "h" | add1 -}}
{{- end -}}
{{- mul $hours 3600 -}}
{{- end }}
