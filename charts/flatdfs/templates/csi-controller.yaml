{{- $csi := include "flatdfs.csi" . | fromYaml }}
{{- if $csi.enabled }}
{{- $name := include "flatdfs.name" . }}
{{- $controller := list . "csi-controller" }}
{{- $unique := print $name "-csi-controller:" .Release.Namespace }}
{{- $sidecars := dict "provisioner" "--extra-create-metadata" "resizer" "--handle-volume-inuse-error=false" }}
{{- if .Capabilities.APIVersions.Has "snapshot.storage.k8s.io/v1/VolumeSnapshotClass" }}
{{- $_ := set $sidecars "snapshotter" "--extra-create-metadata" }}
apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshotClass
metadata:
  name: {{ include "flatdfs.storageClassName" . | quote }}
  labels:
    {{- include "flatdfs.labels" $controller | nindent 4 }}
driver: {{ include "flatdfs.driverName" . }}
deletionPolicy: {{ $csi.storageClass.reclaimPolicy }}
---
{{- end }}
apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: {{ include "flatdfs.driverName" . }}
  labels:
    {{- include "flatdfs.labels" $controller | nindent 4 }}
spec:
  # So nothing has to be detached from a node that has vanished.
  attachRequired: false
  podInfoOnMount: true
  fsGroupPolicy: File
  seLinuxMount: true
  volumeLifecycleModes: [Persistent]
---
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: {{ include "flatdfs.storageClassName" . | quote }}
  labels:
    {{- include "flatdfs.labels" $controller | nindent 4 }}
provisioner: {{ include "flatdfs.driverName" . }}
reclaimPolicy: {{ $csi.storageClass.reclaimPolicy }}
allowVolumeExpansion: true
volumeBindingMode: Immediate
{{- with $csi.storageClass.mountOptions }}
mountOptions: {{ toJson . }}
{{- end }}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "flatdfs.metadata" (list . "csi-controller" "csi-controller") | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ quote $unique }}
  labels:
    {{- include "flatdfs.labels" $controller | nindent 4 }}
rules:
  - {apiGroups: [""], resources: [persistentvolumes], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [""], resources: [persistentvolumeclaims], verbs: [get, list, watch, update]}
  - {apiGroups: [""], resources: [persistentvolumeclaims/status], verbs: [patch]}
  - {apiGroups: [""], resources: [events], verbs: [create, update, patch]}
  - {apiGroups: [""], resources: [nodes], verbs: [get, list, watch]}
  - {apiGroups: [storage.k8s.io], resources: [storageclasses, volumeattributesclasses], verbs: [get, list, watch]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotclasses], verbs: [get, list, watch]}
  - apiGroups: [snapshot.storage.k8s.io]
    resources: [volumesnapshots, volumesnapshotcontents, volumesnapshotcontents/status]
    verbs: [get, list, watch, update, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ quote $unique }}
  labels:
    {{- include "flatdfs.labels" $controller | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ quote $unique }}}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}-csi-controller, namespace: {{ quote .Release.Namespace }}}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "flatdfs.metadata" (list . "csi-controller" "csi-controller") | nindent 2 }}
spec:
  # Running pods do not need it. Every call can be repeated, so two at once do no harm either.
  replicas: 1
  selector:
    matchLabels:
      {{- include "flatdfs.selector" $controller | nindent 6 }}
  template:
    metadata:
      {{- include "flatdfs.serverPodMetadata" $controller | nindent 6 }}
    spec:
      serviceAccountName: {{ $name }}-csi-controller
      {{- include "flatdfs.pod" (list . nil) | nindent 6 }}
      {{- include "flatdfs.nodes" .Values.master | nindent 6 }}
      {{- with .Values.priorityClassName }}
      priorityClassName: {{ quote . }}
      {{- end }}
      containers:
        - name: controller
          {{- include "flatdfs.container" . | nindent 10 }}
          {{- include "flatdfs.smallResources" . | nindent 10 }}
          env:
            {{- include "flatdfs.clientEnv" . | nindent 12 }}
          args: [csi, --part=controller, --endpoint=/csi/csi.sock, --name={{ include "flatdfs.driverName" . }}]
          volumeMounts:
            - {name: socket, mountPath: /csi}
            {{- include "flatdfs.certsMount" . | nindent 12 }}
        {{- range $sidecar, $flag := $sidecars }}
        - {{- include "flatdfs.csiSidecar" (list $ $sidecar) | nindent 10 }}
            - --timeout=5m
            - --retry-interval-max=30s
            - {{ $flag }}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: socket, mountPath: /csi}
        {{- end }}
      volumes:
        - {name: socket, emptyDir: {}}
        {{- include "flatdfs.certsVolume" (list . "admin") | nindent 8 }}
{{- end }}
