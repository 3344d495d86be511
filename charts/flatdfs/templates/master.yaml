{{- $master := list . "master" -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "flatdfs.metadata" (list . "master" "master") | nindent 2 }}
spec:
  replicas: {{ .Values.master.replicas }}
  minReadySeconds: 5
  strategy:
    {{- /* A master is ready once it could take over. One more may not find a node, if each needs its own. */}}
    {{- if and (eq .Values.master.spread "required") (gt (int .Values.master.replicas) 1) }}
    rollingUpdate: {maxSurge: 0, maxUnavailable: 1}
    {{- else }}
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
    {{- end }}
  selector:
    matchLabels:
      {{- include "flatdfs.selector" $master | nindent 6 }}
  template:
    metadata:
      {{- include "flatdfs.serverPodMetadata" $master | nindent 6 }}
    spec:
      serviceAccountName: {{ include "flatdfs.name" . }}-master
      {{- include "flatdfs.pod" (list . nil) | nindent 6 }}
      {{- include "flatdfs.serverScheduling" $master | nindent 6 }}
      containers:
        - {{- include "flatdfs.serverContainer" $master | nindent 10 }}
          args:
            - master
            - --listen=:7400
            - --advertise=[$(POD_IP)]:7400
            {{- include "flatdfs.etcdArgs" . | nindent 12 }}
            - --replicas={{ .Values.copies }}
            - --min-replicas={{ include "flatdfs.minCopies" . }}
            - --repair-after={{ .Values.master.repairAfter }}
            - --helm-release={{ .Release.Name }}
            {{- if .Values.master.keepFormat }}
            - --keep-format
            {{- end }}
            {{- range .Values.master.extraArgs }}
            - {{ quote . }}
            {{- end }}
          ports:
            - {name: grpc, containerPort: 7400}
            - {name: http, containerPort: 7401}
          volumeMounts:
            {{- include "flatdfs.etcdMounts" . | nindent 12 }}
      volumes:
        {{- include "flatdfs.etcdVolumes" . | nindent 8 }}
---
# Any master tells a client where the leader is.
apiVersion: v1
kind: Service
metadata:
  {{- include "flatdfs.metadata" (list . "master" "master") | nindent 2 }}
  annotations:
    {{- range list "admin" "writer" "reader" }}
    flatdfs/secret-{{ . }}: {{ include "flatdfs.secret" (list $ .) | quote }}
    {{- end }}
spec:
  selector:
    {{- include "flatdfs.selector" $master | nindent 4 }}
  ports:
    - {name: grpc, port: 7400}
    - {name: http, port: 7401}
