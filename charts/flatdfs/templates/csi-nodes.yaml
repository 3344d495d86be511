{{- $csi := include "flatdfs.csi" . | fromYaml }}
{{- if $csi.enabled }}
{{- $name := include "flatdfs.name" . }}
{{- $kubelet := clean $csi.kubeletDir }}
{{- $shared := print $kubelet "/plugins/" (include "flatdfs.driverName" .) }}
{{- $unique := print $name "-csi-node:" .Release.Namespace }}
{{- $cache := include "flatdfs.percentOf" (list 100 $csi.cache) | int64 }}
{{- if lt $cache 33554432 }}
{{- fail "csi.cache must be 32Mi or more" }}
{{- end }}
{{- if gt (len (print $kubelet "/plugins_registry/" (include "flatdfs.driverName" .) "-reg.sock")) 107 }}
{{- fail "with this csi.kubeletDir the driver's socket would have too long a path; use a shorter name for the release or its namespace" }}
{{- end }}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "flatdfs.metadata" (list . "csi-node" "csi-node") | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ quote $unique }}
  labels:
    {{- include "flatdfs.labels" (list . "csi-node") | nindent 4 }}
rules:
  # To warn a pod whose mount has died.
  - {apiGroups: [""], resources: [events], verbs: [create]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ quote $unique }}
  labels:
    {{- include "flatdfs.labels" (list . "csi-node") | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ quote $unique }}}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}-csi-node, namespace: {{ quote .Release.Namespace }}}
---
# Answers the kubelet. Running pods do not need it.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  {{- include "flatdfs.metadata" (list . "csi-node" "csi-node") | nindent 2 }}
spec:
  updateStrategy:
    rollingUpdate: {maxUnavailable: 10%}
  {{- include "flatdfs.csiNodePod" (list . "csi-node") | nindent 2 }}
      serviceAccountName: {{ $name }}-csi-node
      containers:
        - {{- include "flatdfs.csiNodeContainer" (list . "node") | nindent 10 }}
            - --name={{ include "flatdfs.driverName" . }}
            - --max-volumes={{ int $csi.maxClaims }}
          resources:
            requests: {cpu: 10m, memory: 64Mi}
            limits: {memory: 512Mi}
          volumeMounts:
            - {name: shared, mountPath: /csi}
            - {name: kubelet, mountPath: {{ quote $kubelet }}, mountPropagation: Bidirectional}
            - {name: fuse, mountPath: /dev/fuse}
            {{- include "flatdfs.certsMount" . | nindent 12 }}
        - {{- include "flatdfs.csiSidecar" (list . "registrar") | nindent 10 }}
            - {{ print "--kubelet-registration-path=" $shared "/csi.sock" | quote }}
          {{- /* SELinux lets only a privileged container reach the socket of another. */}}
          securityContext: {privileged: true, readOnlyRootFilesystem: true}
          volumeMounts:
            - {name: shared, mountPath: /csi}
            - {name: registry, mountPath: /registration}
      volumes:
        - {name: shared, hostPath: {path: {{ quote $shared }}, type: DirectoryOrCreate}}
        - {name: kubelet, hostPath: {path: {{ quote $kubelet }}, type: Directory}}
        - {name: registry, hostPath: {path: {{ print $kubelet "/plugins_registry" | quote }}, type: Directory}}
        - {name: fuse, hostPath: {path: /dev/fuse, type: CharDevice}}
        {{- include "flatdfs.certsVolume" (list . "writer") | nindent 8 }}
---
# Serves the mounts.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  {{- include "flatdfs.metadata" (list . "csi-mounts" "csi-mounts") | nindent 2 }}
spec:
  minReadySeconds: 3
  # With a surge, a pod's successor starts while it still runs, also when it is deleted.
  updateStrategy:
    rollingUpdate: {maxSurge: 10%, maxUnavailable: 0}
  {{- include "flatdfs.csiNodePod" (list . "csi-mounts") | nindent 2 }}
      automountServiceAccountToken: false
      {{- /* It ends as soon as its mounts have been taken over or unmounted. */}}
      terminationGracePeriodSeconds: 86400
      containers:
        - {{- include "flatdfs.csiNodeContainer" (list . "mounts") | nindent 10 }}
            - --cache={{ $cache }}
          resources:
            requests: {cpu: 100m, memory: {{ add $cache 67108864 | quote }}}
            limits: {memory: {{ mul (add $cache 67108864) (add1 (int $csi.maxClaims)) | quote }}}
          volumeMounts:
            - {name: shared, mountPath: /csi}
            {{- include "flatdfs.certsMount" . | nindent 12 }}
      volumes:
        - {name: shared, hostPath: {path: {{ quote $shared }}, type: DirectoryOrCreate}}
        {{- include "flatdfs.certsVolume" (list . "writer") | nindent 8 }}
{{- end }}
