# The chart puts its own namespace and job in place of this job.
groups:
  - name: flatdfs
    rules:
      - alert: FlatDFSNoLeader
        expr: absent(flatdfs_master_leader{job="flatdfs-servers"} == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No master leads, so files can be neither read nor written."
          runbook_url: https://github.com/flatdfs/flatdfs/blob/main/docs/operations.md#no-master-leads
      - alert: FlatDFSBlocksLost
        expr: max by (namespace, job) (flatdfs_lost_blocks{job="flatdfs-servers"}) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} blocks have no good copy."
          runbook_url: https://github.com/flatdfs/flatdfs/blob/main/docs/operations.md#is-my-data-safe
      - alert: FlatDFSBlocksUnavailable
        expr: max by (namespace, job) (flatdfs_unavailable_blocks{job="flatdfs-servers"}) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} blocks have no copy on a disk that is up."
          runbook_url: https://github.com/flatdfs/flatdfs/blob/main/docs/operations.md#is-my-data-safe
      - alert: FlatDFSWritesRefused
        expr: max by (namespace, job) (flatdfs_writable{job="flatdfs-servers"}) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The cluster takes no writes."
          runbook_url: https://github.com/flatdfs/flatdfs/blob/main/docs/operations.md#writes-are-refused
      - alert: FlatDFSCopiesMissing
        expr: max by (namespace, job) (flatdfs_under_replicated_blocks{job="flatdfs-servers"}) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} blocks have too few copies."
          runbook_url: https://github.com/flatdfs/flatdfs/blob/main/docs/operations.md#is-my-data-safe
      - alert: FlatDFSServerDown
        expr: up{job="flatdfs-servers"} == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The server at {{ $labels.instance }} does not answer."
          runbook_url: https://github.com/flatdfs/flatdfs/blob/main/docs/operations.md#a-server-is-down
      - alert: FlatDFSDiskDown
        expr: max by (namespace, job) (flatdfs_disks{job="flatdfs-servers",state="down"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} disks do not report to the leader."
          runbook_url: https://github.com/flatdfs/flatdfs/blob/main/docs/operations.md#a-server-is-down
      - alert: FlatDFSDiskFailed
        expr: flatdfs_disk_failed{job="flatdfs-servers"} == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }} of {{ $labels.instance }} has failed."
          runbook_url: https://github.com/flatdfs/flatdfs/blob/main/docs/operations.md#replace-a-disk
      - alert: FlatDFSDiskDamaged
        expr: flatdfs_disk_damaged_blocks{job="flatdfs-servers"} > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }} of {{ $labels.instance }} has damaged blocks that are not being replaced."
          runbook_url: https://github.com/flatdfs/flatdfs/blob/main/docs/operations.md#replace-a-disk
      - alert: FlatDFSDisksFilling
        expr: max by (namespace, job) (flatdfs_writable_used_bytes{job="flatdfs-servers"} / flatdfs_writable_capacity_bytes{job="flatdfs-servers"}) > 0.8
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The disks are {{ $value | humanizePercentage }} full."
          runbook_url: https://github.com/flatdfs/flatdfs/blob/main/docs/operations.md#recover-from-a-full-cluster
      - alert: FlatDFSEtcdFilling
        expr: max by (namespace, job) (flatdfs_etcd_used_bytes{job="flatdfs-servers"} / flatdfs_etcd_limit_bytes{job="flatdfs-servers"}) > 0.8
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "etcd has used {{ $value | humanizePercentage }} of the room for names."
          runbook_url: https://github.com/flatdfs/flatdfs/blob/main/docs/operations.md#recover-from-a-full-cluster
      - alert: FlatDFSVolumeFilling
        expr: >-
          max by (namespace, job, path) (
          flatdfs_volume_used_bytes{job="flatdfs-servers"} / (flatdfs_volume_quota_bytes{job="flatdfs-servers"} > 0) > 0.8
          or flatdfs_volume_files{job="flatdfs-servers"} / (flatdfs_volume_max_files{job="flatdfs-servers"} > 0) > 0.8)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The volume {{ $labels.path }} has used {{ $value | humanizePercentage }} of its quota of bytes or files."
          description: "Remove files from it, or raise the quota with flatdfs volume set."
          runbook_url: https://github.com/flatdfs/flatdfs/blob/main/docs/operations.md#recover-from-a-full-cluster
      - alert: FlatDFSEtcdMemberDown
        expr: max by (namespace, job) (flatdfs_etcd_members_down{job="flatdfs-servers"}) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} members of etcd do not answer, and service stops when most do not."
          runbook_url: https://github.com/flatdfs/flatdfs/blob/main/docs/operations.md#a-server-is-down
      - alert: FlatDFSEtcdSlow
        expr: histogram_quantile(0.9, sum by (namespace, job, le) (rate(flatdfs_master_log_write_duration_seconds_bucket{job="flatdfs-servers"}[5m]))) > 0.25
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "etcd is slow, and so is every change."
          runbook_url: https://github.com/flatdfs/flatdfs/blob/main/docs/operations.md#calls-are-slow
      - alert: FlatDFSCredentialsExpiring
        expr: max by (namespace, job) (flatdfs_credentials_expiring{job="flatdfs-servers"}) == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "Nothing connects once the credentials of the servers have expired."
          runbook_url: https://github.com/flatdfs/flatdfs/blob/main/docs/operations.md#credentials-expire
