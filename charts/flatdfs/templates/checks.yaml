{{/* What the schema cannot say. This renders nothing. */}}
{{- $v := .Values }}
{{- if and $v.chunkserver.replicas (lt (int $v.chunkserver.replicas) (int $v.copies)) }}
{{- fail (printf "%d copies need as many chunkservers, not %d; raise chunkserver.replicas, or lower copies" (int $v.copies) (int $v.chunkserver.replicas)) }}
{{- end }}
{{- if gt (int $v.minCopies) (int $v.copies) }}
{{- fail "minCopies cannot be more than copies" }}
{{- end }}
{{- if lt (include "flatdfs.percentOf" (list 100 $v.etcd.size) | int64) 2000000000 }}
{{- fail "etcd.size must be 2G or more, for etcd's own log" }}
{{- end }}
{{- if lt (include "flatdfs.percentOf" (list 100 $v.chunkserver.disks.size) | int64) 100000000 }}
{{- fail "chunkserver.disks.size must be 100M or more" }}
{{- end }}
{{- if and $v.backup.enabled (not $v.backup.existingClaim) }}
{{- fail "backups need a place; make a claim, and name it in backup.existingClaim" }}
{{- end }}
{{- if and (eq $v.tls.source "generate") (values $v.tls.secrets | compact) }}
{{- fail "tls.secrets names Secrets of your own; also set tls.source to existing or cert-manager" }}
{{- end }}
{{- if and $v.tenants (eq $v.tls.source "existing") }}
{{- fail "with tls.source=existing the chart has no authority to sign for tenants; leave tenants empty, and make their credentials with: flatdfs certs --name --role --root" }}
{{- end }}
{{- if and (include "flatdfs.csi" . | fromYaml).enabled (has (include "flatdfs.storageClassName" .) (list $v.storageClass $v.etcd.storageClass $v.chunkserver.disks.storageClass)) }}
{{- fail "FlatDFS cannot keep its data in its own claims; name another storageClass" }}
{{- end }}
{{- $tenants := dict }}
{{- range $v.tenants }}
{{- if hasKey $tenants .name }}
{{- fail (printf "two tenants have the name %q" .name) }}
{{- end }}
{{- $_ := set $tenants .name true }}
{{- if ne (clean .root) .root }}
{{- fail (printf "the root of the tenant %q must be a plain path, such as %q" .name (clean .root)) }}
{{- end }}
{{- if or (gt (len .root) 4096) (regexMatch "[^/]{256}" .root) }}
{{- fail (printf "the root of the tenant %q may have 4096 bytes, and 255 in each name" .name) }}
{{- end }}
{{- end }}
{{- if and $v.etcd.external.secretName (not $v.etcd.external.endpoints) }}
{{- fail "etcd.external.secretName needs etcd.external.endpoints" }}
{{- end }}
{{- if and $v.etcd.external.endpoints (not $v.etcd.external.secretName) }}
{{- fail "an external etcd needs credentials of its own, since one that trusts the release's authority admits every reader; name their Secret in etcd.external.secretName" }}
{{- end }}
{{- if and (eq $v.chunkserver.disks.mode "block") $v.chunkserver.disks.shareAsRoot (not $v.runAsUser) }}
{{- fail "chunkserver.disks.shareAsRoot must know the user; set runAsUser, or turn it off" }}
{{- end }}
{{- with lookup "apps/v1" "StatefulSet" .Release.Namespace (print (include "flatdfs.name" .) "-etcd") }}
{{- $members := dig "metadata" "annotations" "flatdfs/members" "" . }}
{{- if and (not $v.etcd.external.endpoints) (ne $members (toString $v.etcd.replicas)) }}
{{- fail (printf "etcd has %s members, and that cannot change in place; keep etcd.replicas, or restore a backup into a new etcd" $members) }}
{{- end }}
{{- end }}
{{- /* Subcharts share .Release, and nothing else tells one of another. */}}
{{- if kindIs "map" .Release }}
{{- if ne (.Release.flatdfsChart | default .Template.BasePath) .Template.BasePath }}
{{- fail "this chart is a dependency twice, and both would give their objects the same names; install the second as a release of its own" }}
{{- end }}
{{- $_ := set .Release "flatdfsChart" .Template.BasePath }}
{{- end }}
