package client

import (
	"context"
	"time"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// Status describes a cluster. Its JSON form is what `flatdfs status --json` prints.
type Status struct {
	Cluster string `json:"cluster"`
	Leader  string `json:"leader"`
	// Standbys are the masters that could take over.
	Standbys []string `json:"standbys"`
	// Writable tells whether the cluster takes writes, and Problem why not.
	Writable bool   `json:"writable"`
	Problem  string `json:"problem,omitempty"`
	// CallsUnanswered means that the leader gave this status, but did not answer a call like those for files.
	CallsUnanswered bool `json:"calls_unanswered"`

	Replicas    int `json:"replicas"`
	MinReplicas int `json:"min_replicas"`
	// WriteCopies is how many copies a block written now gets.
	WriteCopies int `json:"write_copies"`

	Files       int64 `json:"files"`
	Directories int64 `json:"directories"`
	Symlinks    int64 `json:"symlinks"`
	FileBytes   int64 `json:"file_bytes"`

	Blocks int64 `json:"blocks"`
	// UnderReplicatedBlocks have fewer than Replicas copies on disks that are up and have not failed.
	// UnavailableBlocks have none on a disk that is up.
	UnderReplicatedBlocks int64 `json:"under_replicated_blocks"`
	UnavailableBlocks     int64 `json:"unavailable_blocks"`

	// UncheckedBlocks may lack a copy: a new leader has yet to hear what their disks hold, or a disk
	// seems to have too few.
	UncheckedBlocks int64 `json:"unchecked_blocks"`
	// LostBlocks are those of which repair found no good copy. Fsck names their files.
	LostBlocks int64 `json:"lost_blocks"`
	// PendingSets is how many groups of blocks are being copied or moved, or wait for that.
	PendingSets int64 `json:"pending_sets"`
	// CopiedBlocks counts the copies made since the leader began to lead.
	CopiedBlocks int64 `json:"copied_blocks"`

	// Reads and Changes are the calls that the leader has answered since its process started.
	Reads   CallTotals `json:"reads"`
	Changes CallTotals `json:"changes"`

	// Files cannot be created or written while EtcdUsedBytes is above EtcdLimitBytes, which is a part of the quota.
	EtcdUsedBytes  int64 `json:"etcd_used_bytes"`
	EtcdLimitBytes int64 `json:"etcd_limit_bytes"`
	EtcdQuotaBytes int64 `json:"etcd_quota_bytes"`
	// EtcdQuotaIsGuess means that etcd does not tell its quota, and that the masters were not given it.
	EtcdQuotaIsGuess bool `json:"etcd_quota_is_guess"`
	// EtcdMembersDown are the addresses of those that do not answer the leader.
	EtcdMembersDown []string `json:"etcd_members_down"`

	// CredentialsExpire is when the leader's do, and zero without TLS. Renew them once CredentialsExpireSoon is set.
	CredentialsExpire     time.Time `json:"credentials_expire,omitzero"`
	CredentialsExpireSoon bool      `json:"credentials_expire_soon"`

	// Format is that of the namespace. FormatHeldBecause says why it is not the newest that the leader knows.
	Format            int    `json:"format"`
	FormatHeldBecause string `json:"format_held_because,omitempty"`
	// KeySince is when the key that signs permits took over. It is zero in format 1.
	KeySince time.Time `json:"key_since,omitzero"`

	// Volumes has the root, and then those that are nearest to a quota, up to 1,000 of VolumeCount.
	Volumes     []Volume `json:"volumes"`
	VolumeCount int64    `json:"volume_count"`
	// Tenant means that the caller sees only one directory. The counts of files and the volumes are
	// then of that, and of the rest only Cluster, Writable, Problem, Replicas and Format are set.
	Tenant bool `json:"tenant"`

	// SnapshotBytes is the removed and overwritten data that Snapshots keep. It and TrashBytes count one copy.
	Snapshots     int64 `json:"snapshots"`
	SnapshotBytes int64 `json:"snapshot_bytes"`
	TrashBytes    int64 `json:"trash_bytes"`

	// Mounts has the oldest, up to 1,000 of MountCount.
	Mounts     []MountStatus `json:"mounts"`
	MountCount int64         `json:"mount_count"`

	// CapacityBytes and UsedBytes are sums over the disks that are up.
	CapacityBytes int64        `json:"capacity_bytes"`
	UsedBytes     int64        `json:"used_bytes"`
	Disks         []DiskStatus `json:"disks"`
	// RefusedDisks are copies of disks, such as cloned volumes. Their chunkservers do not serve.
	RefusedDisks []RefusedDisk `json:"refused_disks"`
}

// MountStatus describes a mount. The strings are the mount's own word, cut to 256 bytes.
type MountStatus struct {
	Host string `json:"host"`
	// Folder is where it is mounted on its host, and Root the directory of the cluster that appears there.
	Folder   string `json:"folder"`
	Root     string `json:"root"`
	ReadOnly bool   `json:"read_only"`
	// Silent means that it has not renewed its leases in time. It loses them as soon as they are in somebody's way.
	Silent      bool  `json:"silent"`
	ReadLeases  int64 `json:"read_leases"`
	WriteLeases int64 `json:"write_leases"`
	LockedFiles int64 `json:"locked_files"`
}

// RefusedDisk has the ID of a disk that another chunkserver holds, or held.
type RefusedDisk struct {
	ID      string `json:"id"`
	Address string `json:"address"`
	Server  string `json:"server"`
	Device  string `json:"device"`
	// Reason also tells what to do.
	Reason string `json:"reason"`
}

// CallTotals adds up calls, and the time that they spent in the master.
type CallTotals struct {
	Count   int64   `json:"count"`
	Seconds float64 `json:"seconds"`
}

func callTotals(t *wire.CallTotals) CallTotals {
	return CallTotals{t.GetCount(), time.Duration(t.GetNanos()).Seconds()}
}

// DiskStatus describes a disk, as it last reported.
type DiskStatus struct {
	ID      string `json:"id"`
	Address string `json:"address"`
	// Server is the name of its chunkserver, or else the address. Device is its path there.
	Server   string `json:"server"`
	Device   string `json:"device"`
	Node     string `json:"node,omitempty"`
	Zone     string `json:"zone,omitempty"`
	Up       bool   `json:"up"`
	Draining bool   `json:"draining"`
	// Outdated means that the disk started without blocks that were stored on it, and that repair has not made them up.
	Outdated bool `json:"outdated"`
	// Failure tells why the disk takes no writes, if it has failed.
	Failure       string `json:"failure,omitempty"`
	CapacityBytes int64  `json:"capacity_bytes"`
	UsedBytes     int64  `json:"used_bytes"`
	// ReclaimableBytes is the part of UsedBytes that is only kept for open readers of removed files.
	ReclaimableBytes int64 `json:"reclaimable_bytes"`
	Blocks           int64 `json:"blocks"`
	// NeededBlocks is how many blocks of files the disk is meant to hold. A draining disk can go when it is 0.
	NeededBlocks int64 `json:"needed_blocks"`
	// DamagedBlocks failed a read, and have not been replaced yet.
	DamagedBlocks int64 `json:"damaged_blocks"`
	// UnaccountedBlocks are unknown to the master's history. They are kept.
	UnaccountedBlocks int64 `json:"unaccounted_blocks"`
}

// Status asks the leader how the cluster is doing, and checks that it answers calls.
func (c *Client) Status(ctx context.Context) (*Status, error) {
	r, err := c.meta.Admin().Status(ctx)
	if err != nil {
		return nil, err
	}
	s := newStatus(r)
	if answers := c.meta.Admin().Answers(ctx); ctx.Err() != nil {
		return nil, ctx.Err()
	} else if !answers {
		s.CallsUnanswered, s.Writable = true, false
		s.Problem = fserr.New(ErrUnavailable, "the leader reported its status, but then answered no call").Error()
	}
	return s, nil
}

// newStatus leaves no list nil, so that none is null in JSON.
func newStatus(r *wire.StatusResponse) *Status {
	s := &Status{
		Cluster: ident.Cluster(r.Cluster).String(), Leader: r.LeaderAddress, Writable: r.WriteRefusal == nil,
		Replicas: int(r.Replicas), MinReplicas: int(r.MinReplicas), WriteCopies: int(r.WriteCopies),
		Files: r.Files, Directories: r.Directories, Symlinks: r.Symlinks, FileBytes: r.FileBytes,
		Snapshots: r.Snapshots, SnapshotBytes: r.SnapshotBytes, TrashBytes: r.TrashBytes,
		Blocks: r.Blocks, UnderReplicatedBlocks: r.UnderReplicatedBlocks, UnavailableBlocks: r.UnavailableBlocks,
		UncheckedBlocks: r.UncheckedBlocks, LostBlocks: r.LostBlocks,
		PendingSets: r.PendingSets, CopiedBlocks: r.CopiedBlocks,
		Standbys: append([]string{}, r.Standbys...), Reads: callTotals(r.Reads), Changes: callTotals(r.Changes),
		EtcdUsedBytes: r.EtcdUsedBytes, EtcdLimitBytes: r.EtcdLimitBytes, EtcdQuotaBytes: r.EtcdQuotaBytes,
		EtcdQuotaIsGuess: r.EtcdQuotaIsGuess, EtcdMembersDown: append([]string{}, r.EtcdMembersDown...),
		Disks: []DiskStatus{}, RefusedDisks: []RefusedDisk{}, Volumes: []Volume{}, VolumeCount: r.VolumeCount,
		Format: int(max(r.Format, 1)), FormatHeldBecause: r.FormatHeldBecause, Tenant: r.Tenant,
		Mounts: []MountStatus{}, MountCount: r.MountCount,
	}
	for _, m := range r.Mounts {
		s.Mounts = append(s.Mounts, MountStatus{
			Host: m.Mount.GetHost(), Folder: string(m.Mount.GetFolder()), Root: string(m.Mount.GetRoot()),
			ReadOnly: m.Mount.GetReadOnly(), Silent: m.Silent,
			ReadLeases: m.ReadLeases, WriteLeases: m.WriteLeases, LockedFiles: m.LockedFiles,
		})
	}
	for _, v := range r.Volumes {
		s.Volumes = append(s.Volumes, newVolume(v))
	}
	if r.KeySince != 0 {
		s.KeySince = time.Unix(r.KeySince, 0).UTC()
	}
	for _, d := range r.RefusedDisks {
		refused := RefusedDisk{ident.Disk(d.Disk).String(), d.Address, d.Name, d.Device, d.Reason}
		s.RefusedDisks = append(s.RefusedDisks, refused)
	}
	if r.CredentialsExpire != 0 {
		s.CredentialsExpire, s.CredentialsExpireSoon = time.Unix(r.CredentialsExpire, 0).UTC(), r.CredentialsExpireSoon
	}
	if !s.Writable {
		s.Problem = fserr.FromWire(r.WriteRefusal).Error()
	}
	for _, d := range r.Disks {
		disk := newDiskStatus(d)
		if s.Disks = append(s.Disks, disk); disk.Up {
			s.CapacityBytes, s.UsedBytes = s.CapacityBytes+disk.CapacityBytes, s.UsedBytes+disk.UsedBytes
		}
	}
	return s
}

func newDiskStatus(d *wire.DiskStatus) DiskStatus {
	r := d.GetReport()
	return DiskStatus{
		ID: ident.Disk(r.GetDisk()).String(), Address: d.Address, Server: d.Name, Device: r.GetDevice(),
		Node: d.Node, Zone: d.Zone, Up: d.Up, Draining: d.Draining, Outdated: d.Outdated, Failure: r.GetFailure(),
		CapacityBytes: r.GetCapacityBytes(), UsedBytes: r.GetUsedBytes(), ReclaimableBytes: r.GetReclaimableBytes(),
		Blocks: r.GetBlocks(), NeededBlocks: d.NeededBlocks,
		DamagedBlocks: r.GetDamagedBlocks(), UnaccountedBlocks: r.GetUnaccountedBlocks(),
	}
}
