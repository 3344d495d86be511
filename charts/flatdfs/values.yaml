image:
  # No image is published yet. Build one from the Dockerfile, and name it here.
  repository: flatdfs
  # The default is the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  # Names of Secrets.
  pullSecrets: []

# How many copies each block gets, each on another chunkserver.
copies: 3
# The fewest copies that a write settles for while chunkservers are down. 0 is a majority.
minCopies: 0

# For all claims. The default is the cluster's.
storageClass: ""

chunkserver:
  # Change it at any time. The pods that go hand their blocks over before they stop; their claims stay.
  replicas: 3
  disks:
    # Claims for each chunkserver. It cannot change later, and neither can mode or storageClass.
    count: 1
    # Raise it to enlarge the claims, if the StorageClass allows that.
    size: 100Gi
    # "block" uses raw devices. "file" keeps a sparse file on each volume, for a StorageClass without block mode.
    mode: block
    storageClass: ""
    # A raw device belongs to root on most nodes, so an init container runs as root for a moment, with only
    # CAP_MKNOD and CAP_CHOWN. Without it the chart meets the "restricted" Pod Security level, and the
    # device must be open to the pod's user or to one of these groups. 6 is "disk".
    shareAsRoot: true
    groups: [6]
    # A StatefulSet keeps the size that it was made with. Helm looks that up. With "helm template" or
    # Argo CD, which cannot, set this to the first size before you raise it.
    firstSize: ""
    # Erases one claim that a chunkserver refuses. Its log gives the value, which names the pod, the disk and
    # its present contents, so it works only once.
    wipe: ""
  # The longest that a pod may take to hand its blocks over. Any other stop takes seconds.
  terminationGracePeriodSeconds: 86400
  # Go's memory limit is 90 % of the limit here, or else of the request. Allow 512 MiB, and 40 bytes for each block.
  resources:
    requests: {cpu: 250m, memory: 2Gi}
    limits: {memory: 2Gi}
  # Whether each pod is "required" or only "preferred" to have a node of its own. Zones are always preferred.
  spread: preferred
  nodeSelector: {}
  tolerations: []
  # Further flags, such as --scrub-rate=16MiB.
  extraArgs: []

master:
  # One leads, and the others stand by.
  replicas: 2
  # How long a chunkserver may be down before its blocks are copied elsewhere. There is no
  # wait once its volume is gone, and six times as long while its pod is starting.
  repairAfter: 5m
  # Keeps the namespace and the disks in their formats, so that an upgrade can be rolled back. Calls that need a newer
  # format are refused meanwhile.
  keepFormat: false
  # Each master holds all names in memory: this is enough for 12 million files.
  resources:
    requests: {cpu: 250m, memory: 2Gi}
    limits: {memory: 2Gi}
  spread: preferred
  nodeSelector: {}
  tolerations: []
  extraArgs: []

etcd:
  # 1, 3, 5 or 7. It cannot change later, and neither can storageClass.
  replicas: 3
  # The database may take 40 % of it, up to 8 GiB.
  size: 20Gi
  firstSize: ""
  storageClass: ""
  resources:
    requests: {cpu: 250m, memory: 1Gi}
    limits: {memory: 1Gi}
  spread: required
  nodeSelector: {}
  tolerations: []
  extraArgs: []
  external:
    # Use this etcd in place of the built-in one, as https://host:port. It must serve nothing else.
    endpoints: []
    # A Secret with ca.crt, tls.crt and tls.key for it, from another authority than that of this release.
    secretName: ""

tls:
  # "generate": a Job makes the Secrets that are missing and renews those near their end. They outlive an uninstall.
  # "existing": you bring the Secrets.
  # "cert-manager": cert-manager makes them.
  source: generate
  # The Secret of each role, with ca.crt, tls.crt and tls.key. The default is <name>-<role>. Not for "generate".
  secrets: {node: "", admin: "", writer: "", reader: ""}
  certManager:
    # The default is an authority for this release alone. Whoever can get a certificate with
    # the common name "node" from another issuer has full access.
    issuerRef: {}

# Each gets the Secret <name>-tenant-<its name>, whose holder sees one directory as "/" and nothing else. An admin
# must create that directory. The role is reader or writer. Not for the source "existing". For example:
#   - {name: team-a, root: /teams/a, role: writer}
tenants: []

# Adds a StorageClass whose claims any number of pods can share. That takes privileged pods on every node, and
# ClusterRoles.
csi:
  enabled: false
  storageClass:
    # The default is the release's name, followed by a dot and its namespace unless those are the same.
    name: ""
    # Delete or Retain. To change it, delete the StorageClass first; claims keep what they were made with.
    reclaimPolicy: Delete
    # Any of sync-close, noexec, suid and dev.
    mountOptions: []
  # Each claim that is in use on a node has a process there, with a cache of this size and about 64Mi more.
  cache: 128Mi
  # How many claims the pods of one node may use. With the cache, it gives the memory limit of all those processes.
  maxClaims: 32
  kubeletDir: /var/lib/kubelet
  # The nodes on which pods can use claims.
  nodeSelector: {}
  images:
    provisioner: registry.k8s.io/sig-storage/csi-provisioner:v6.4.1
    resizer: registry.k8s.io/sig-storage/csi-resizer:v2.3.1
    # It runs, and a VolumeSnapshotClass is made, if the cluster has the API for snapshots.
    snapshotter: registry.k8s.io/sig-storage/csi-snapshotter:v8.7.1
    registrar: registry.k8s.io/sig-storage/csi-node-driver-registrar:v2.17.0

# Serves the files through the API of S3, with TLS, at the Service <name>-s3.
s3:
  enabled: false
  replicas: 2
  # The directory that holds the buckets. With "/", any directory at the top is one, that of the claims too.
  root: /buckets
  # With tls.source=generate, the Secret <name>-s3-key gets a key with all rights. Others come from a Secret
  # of yours with the file keys.yaml, which is read again when it changes.
  keysSecret: ""
  # A Secret with tls.crt and tls.key. The default is <name>-s3, which is made unless tls.source is "existing".
  tlsSecret: ""
  # Further names under which clients reach it. Below each, a host's name is that of a bucket.
  domains: []
  ingress:
    # An Ingress is made if this is set. Its controller must speak HTTPS to the Service, keep the host's name,
    # and allow large bodies; give it the annotations for that.
    host: ""
    className: ""
    annotations: {}
    tlsSecret: ""
  # Bodies on their way take up to 512Mi; see --memory.
  resources:
    requests: {cpu: 250m, memory: 256Mi}
    limits: {memory: 1Gi}
  nodeSelector: {}
  tolerations: []
  extraArgs: []

# Lets the masters read the zone label of each chunkserver's node. That takes a ClusterRole.
readZones: true

# Has evictions wait while they would make data unavailable.
disruptionBudgets: true

networkPolicy:
  enabled: true
  # Who may reach masters and chunkservers beside the pods of this namespace, as NetworkPolicy peers.
  clients: []

# Has the Prometheus Operator scrape every server.
serviceMonitor:
  enabled: false
  labels: {}
  interval: 30s

# Gives the Prometheus Operator the alert rules. They need the serviceMonitor.
alerts:
  enabled: false
  labels: {}
  # Each alert links to a section of this page.
  runbookURL: https://github.com/flatdfs/flatdfs/blob/main/docs/operations.md

# Puts a dashboard into a ConfigMap, with the labels that Grafana's sidecar looks for.
dashboard:
  enabled: false
  labels: {grafana_dashboard: "1"}

# Saves the names of all files on a schedule. A backup holds no file contents.
backup:
  enabled: false
  schedule: "0 * * * *"
  keep: 48
  # A claim of yours, best on other storage than etcd's.
  existingClaim: ""
  # Which one a restore takes: 0 is the newest, 1 the one before it, and so on.
  restoreFrom: 0
  # A backup that has not ended after this long is stopped, so that the next one can start.
  deadlineSeconds: 3600
  # With alerts.enabled, the age of the last good backup that raises an alert. That needs kube-state-metrics.
  # 0 is the deadline and twice the hour, day, week, month or year within which the schedule repeats.
  maxAgeSeconds: 0

# Keeps a copy of the files elsewhere; see docs/snapshots.md.
mirror:
  enabled: false
  schedule: "30 * * * *"
  # The volume to copy, with those inside it.
  volume: /
  # Either a claim of yours, on other storage than FlatDFS,
  existingClaim: ""
  # or another cluster, as flatdfs://MASTERS/PATH, with a Secret that has ca.crt, tls.crt and tls.key of an admin there.
  target: ""
  targetSecret: ""
  # How many snapshots of finished runs that cluster keeps.
  keep: 24
  # A run that has not ended after this long is stopped. The next one goes on from there.
  deadlineSeconds: 86400
  # With alerts.enabled, the age of the last good run that raises an alert. That needs kube-state-metrics.
  maxAgeSeconds: 10800
  # The limit. It allows for about a million changes between two runs.
  memory: 1Gi

# For every server's pod.
podLabels: {}
podAnnotations: {}
priorityClassName: ""
# The user and group of every pod. null leaves the choice to the cluster.
runAsUser: 65532
