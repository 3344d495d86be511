# For a cluster of one node, with any StorageClass. Files are only as safe as that node's disk.
copies: 1
chunkserver:
  replicas: 1
  disks: {mode: file, size: 20Gi}
  extraArgs: [--cache=64MiB]
  resources:
    requests: {cpu: 100m, memory: 512Mi}
    limits: {memory: 512Mi}
master:
  replicas: 1
  resources:
    requests: {cpu: 100m, memory: 512Mi}
    limits: {memory: 512Mi}
etcd:
  replicas: 1
  size: 4Gi
  resources:
    requests: {cpu: 100m, memory: 512Mi}
    limits: {memory: 512Mi}
# Otherwise the node could never be drained.
disruptionBudgets: false
