{{- $name := include "flatdfs.name" . -}}
# Of the servers, only the masters talk to the API server.
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "flatdfs.metadata" (list . "master" "master") | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "flatdfs.metadata" (list . "master" "master") | nindent 2 }}
rules:
  - {apiGroups: [apps], resources: [statefulsets], verbs: [list, watch]}
  - {apiGroups: [""], resources: [pods, persistentvolumeclaims], verbs: [list, watch]}
  - {apiGroups: [""], resources: [events], verbs: [create, patch]}
  # To enlarge them.
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    verbs: [patch]
    resourceNames:
      {{- range until (int .Values.etcd.replicas) }}
      - data-{{ $name }}-etcd-{{ . }}
      {{- end }}
      {{- range $pod := until (int .Values.chunkserver.replicas) }}
      {{- range until (int $.Values.chunkserver.disks.count) }}
      - disk-{{ . }}-{{ $name }}-chunkserver-{{ $pod }}
      {{- end }}
      {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "flatdfs.metadata" (list . "master" "master") | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}-master}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}-master, namespace: {{ quote .Release.Namespace }}}
{{- if .Values.readZones }}
{{- $unique := print $name ":" .Release.Namespace }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ quote $unique }}
  labels:
    {{- include "flatdfs.labels" (list . "master") | nindent 4 }}
rules:
  - {apiGroups: [""], resources: [nodes], verbs: [get]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ quote $unique }}
  labels:
    {{- include "flatdfs.labels" (list . "master") | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ quote $unique }}}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}-master, namespace: {{ quote .Release.Namespace }}}
{{- end }}
