{{- if not .Values.etcd.external.endpoints }}
{{- $name := include "flatdfs.name" . }}
{{- $etcd := list . "etcd" }}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "flatdfs.metadata" (list . "etcd" "etcd") | nindent 2 }}
  annotations:
    flatdfs/volume-size: {{ quote .Values.etcd.size }}
    flatdfs/members: {{ quote .Values.etcd.replicas }}
spec:
  replicas: {{ .Values.etcd.replicas }}
  serviceName: {{ $name }}-servers
  podManagementPolicy: Parallel
  minReadySeconds: 5
  selector:
    matchLabels:
      {{- include "flatdfs.selector" $etcd | nindent 6 }}
  template:
    metadata:
      {{- include "flatdfs.serverPodMetadata" $etcd | nindent 6 }}
    spec:
      automountServiceAccountToken: false
      {{- include "flatdfs.pod" (list . nil) | nindent 6 }}
      {{- include "flatdfs.serverScheduling" $etcd | nindent 6 }}
      containers:
        - {{- include "flatdfs.serverContainer" $etcd | nindent 10 }}
          args:
            - etcd
            - --dir=/data/etcd
            - --listen=:2379
            - --advertise=$(POD_NAME):2379
            - --peer-listen=:2380
            - --peer-advertise=$(POD_NAME):2380
            - --peers={{ include "flatdfs.etcdMembers" (list . 2380) }}
            # Defragmenting takes room for a second copy.
            - --quota={{ min 8589934592 (include "flatdfs.percentOf" (list 40 .Values.etcd.size)) }}
            {{- range .Values.etcd.extraArgs }}
            - {{ quote . }}
            {{- end }}
          ports:
            - {name: client, containerPort: 2379}
            - {name: peer, containerPort: 2380}
            - {name: http, containerPort: 7401}
          volumeMounts:
            {{- include "flatdfs.certsMount" . | nindent 12 }}
            - {name: data, mountPath: /data}
      volumes:
        {{- include "flatdfs.certsVolume" (list . "node") | nindent 8 }}
  volumeClaimTemplates:
    - apiVersion: v1
      kind: PersistentVolumeClaim
      # The count is here because this cannot change, so Kubernetes refuses another even where Helm cannot look it up.
      metadata: {name: data, annotations: {flatdfs/members: {{ quote .Values.etcd.replicas }}}}
      spec:
        {{- include "flatdfs.claimSpec" (list . "etcd" .Values.etcd "Filesystem" 1) | nindent 8 }}
{{- range $i := until (int .Values.etcd.replicas) }}
---
# Each member has an address that outlives its pod. DNS would give out a pod's old one for half a minute.
apiVersion: v1
kind: Service
metadata:
  {{- include "flatdfs.metadata" (list $ (print "etcd-" $i) "etcd") | nindent 2 }}
spec:
  # A member is ready only once it has found the others.
  publishNotReadyAddresses: true
  selector:
    statefulset.kubernetes.io/pod-name: {{ $name }}-etcd-{{ $i }}
  ports:
    - {name: client, port: 2379}
    - {name: peer, port: 2380}
{{- end }}
{{- end }}
