{{- $chunkserver := list . "chunkserver" -}}
{{- $disks := .Values.chunkserver.disks -}}
{{- $numbers := until (int $disks.count) -}}
{{- $block := eq $disks.mode "block" -}}
{{- $shared := and $block $disks.shareAsRoot -}}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "flatdfs.metadata" (list . "chunkserver" "chunkserver") | nindent 2 }}
  annotations:
    flatdfs/volume-size: {{ quote $disks.size }}
spec:
  replicas: {{ .Values.chunkserver.replicas }}
  serviceName: {{ include "flatdfs.name" . }}-servers
  podManagementPolicy: Parallel
  minReadySeconds: 5
  selector:
    matchLabels:
      {{- include "flatdfs.selector" $chunkserver | nindent 6 }}
  template:
    metadata:
      {{- include "flatdfs.serverPodMetadata" $chunkserver | nindent 6 }}
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: {{ int .Values.chunkserver.terminationGracePeriodSeconds }}
      {{- include "flatdfs.pod" (list . (ternary $disks.groups nil (and $block (not $shared)))) | nindent 6 }}
      {{- include "flatdfs.serverScheduling" $chunkserver | nindent 6 }}
      {{- if $shared }}
      initContainers:
        # Each container has its own /dev, so the device gets a second file, in a folder that they share.
        - name: share-disks
          {{- include "flatdfs.image" . | nindent 10 }}
          {{- include "flatdfs.smallResources" . | nindent 10 }}
          securityContext:
            runAsUser: 0
            runAsNonRoot: false
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL], add: [MKNOD, CHOWN]}
          args: [disk, share, --user={{ int .Values.runAsUser }}, --dir=/disks{{ range $numbers }}, /dev/disk-{{ . }}{{ end }}]
          volumeDevices:
            {{- range $numbers }}
            - {name: disk-{{ . }}, devicePath: /dev/disk-{{ . }}}
            {{- end }}
          volumeMounts:
            - {name: disks, mountPath: /disks}
      {{- end }}
      containers:
        - {{- include "flatdfs.serverContainer" $chunkserver | nindent 10 }}
            - {name: NODE_NAME, valueFrom: {fieldRef: {fieldPath: spec.nodeName}}}
            {{- /* These are variables, which an older image ignores, and not flags, which it would refuse. */}}
            {{- if $block }}
            - {name: FLATDFS_FORMAT_UNKNOWN, value: "true"}
            {{- end }}
            - name: FLATDFS_WIPE
              valueFrom: {configMapKeyRef: {name: {{ include "flatdfs.name" . }}-wipe, key: wipe, optional: true}}
          args:
            - chunkserver
            - --listen=:7410
            - --advertise=[$(POD_IP)]:7410
            - --name=$(POD_NAME)
            - --node=$(NODE_NAME)
            - --ask-before-stop
            {{- /* The leader finds a disk's claim by the template's name in its path. */}}
            {{- range $numbers }}
            - --device={{ if $shared }}/disks/disk-{{ . }}{{ else if $block }}/dev/disk-{{ . }}{{ else }}/disks/disk-{{ . }}/flatlfs.img{{ end }}
            {{- end }}
            {{- if not $block }}
            # The volume's file system takes the rest.
            - --size={{ include "flatdfs.percentOf" (list 90 $disks.size) }}
            - --grow
            {{- end }}
            {{- range .Values.chunkserver.extraArgs }}
            - {{ quote . }}
            {{- end }}
          ports:
            - {name: grpc, containerPort: 7410}
            - {name: http, containerPort: 7401}
          {{- if $block }}
          # This is also what lets the container open the second file.
          volumeDevices:
            {{- range $numbers }}
            - {name: disk-{{ . }}, devicePath: /dev/disk-{{ . }}}
            {{- end }}
          {{- end }}
          volumeMounts:
            {{- include "flatdfs.certsMount" . | nindent 12 }}
            {{- if $shared }}
            - {name: disks, mountPath: /disks}
            {{- else if not $block }}
            {{- range $numbers }}
            - {name: disk-{{ . }}, mountPath: /disks/disk-{{ . }}}
            {{- end }}
            {{- end }}
      volumes:
        {{- include "flatdfs.certsVolume" (list . "node") | nindent 8 }}
        {{- if $shared }}
        # In memory, because the node's own file system may be mounted with nodev.
        - {name: disks, emptyDir: {medium: Memory, sizeLimit: 1Mi}}
        {{- end }}
  volumeClaimTemplates:
    {{- $claim := include "flatdfs.claimSpec" (list . "chunkserver" $disks (ternary "Block" "Filesystem" $block) $disks.count) }}
    {{- range $numbers }}
    - apiVersion: v1
      kind: PersistentVolumeClaim
      metadata: {name: disk-{{ . }}}
      spec:
        {{- $claim | nindent 8 }}
    {{- end }}
{{- with $disks.wipe }}
---
# The kubelet reads this whenever it starts a container. In the pods' template, the value
# would restart the healthy chunkservers while one is already down.
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "flatdfs.metadata" (list $ "wipe" "chunkserver") | nindent 2 }}
data:
  wipe: {{ quote . }}
{{- end }}
