package leader

import (
	"cmp"
	"context"
	"slices"
	"syscall"
	"time"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/master/internal/etcdroom"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// statusRest is how many times its own duration a status waits before the next. It looks at
// every replica set under the lock, and those who ask again and again must not hold up calls.
const statusRest = 3

// A status lists this many volumes and mounts.
const statusVolumes, statusMounts = 1000, 1000

// Status describes the cluster. If only the wait for etcd fails, it returns the status too.
func (t *Term) Status(ctx context.Context) (*wire.StatusResponse, error) { return t.status(ctx, "") }

// TenantStatus tells a tenant what is in its root and whether it can write, and nothing of the rest.
func (t *Term) TenantStatus(ctx context.Context, root string) (*wire.StatusResponse, error) {
	all, err := t.status(ctx, root)
	if err != nil {
		return nil, err
	}
	r := &wire.StatusResponse{
		Tenant: true, Cluster: all.Cluster, Replicas: all.Replicas, Format: all.Format,
		Volumes: all.Volumes, VolumeCount: all.VolumeCount,
	}
	if all.WriteRefusal != nil {
		r.WriteRefusal = &wire.Error{Code: all.WriteRefusal.Code}
	}
	if len(all.Volumes) == 0 {
		r.WriteRefusal = fserr.ToWire(fserr.New(syscall.EACCES,
			"the directory %q of these credentials is missing", root))
		return r, nil
	}
	own := all.Volumes[0]
	r.Files, r.Directories, r.Symlinks, r.FileBytes = own.Files, own.Directories, own.Symlinks, own.FileBytes
	return r, nil
}

// status lists only the volumes in root, if that is not "".
func (t *Term) status(ctx context.Context, root string) (*wire.StatusResponse, error) {
	select {
	case t.statusTurn <- struct{}{}:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	r := &wire.StatusResponse{
		LeaderAddress: t.cfg.Address, Standbys: t.standbys.list(), EtcdMembersDown: t.cfg.EtcdSilent(),
		Replicas: uint32(t.cfg.Policy.Replicas), MinReplicas: uint32(t.cfg.Policy.MinReplicas),
		Reads: t.cfg.Metrics.reads.totals(), Changes: t.cfg.Metrics.changes.totals(),
	}
	var ready bool
	var took time.Duration
	seq := t.cluster.write(func() { // not read, because planning a write draws random numbers
		began := time.Now()
		if ready = t.cluster.describe(r); ready {
			t.cluster.describeVolumes(r, root)
			r.Mounts, r.MountCount = t.cluster.leases.Mounts(statusMounts)
		}
		took = time.Since(began)
	})
	time.AfterFunc(statusRest*took, func() { <-t.statusTurn })
	if !ready {
		return nil, errSafeMode // the client asks again
	}

	space := t.room.Space()
	r.EtcdUsedBytes, r.EtcdLimitBytes = space.UsedBytes, etcdroom.Limit(space)
	r.EtcdQuotaBytes, r.EtcdQuotaIsGuess = space.QuotaBytes, space.QuotaIsGuess
	r.WriteRefusal = cmp.Or(r.WriteRefusal, fserr.ToWire(cmp.Or(t.room.CheckNewRows(), t.room.CheckHold())))
	if t.cfg.Credentials != nil {
		at, soon := t.cfg.Credentials.Expiry()
		r.CredentialsExpire, r.CredentialsExpireSoon = at.Unix(), soon
	}
	slices.SortFunc(r.Disks, func(a, b *wire.DiskStatus) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name),
			cmp.Compare(a.Report.Device, b.Report.Device), cmp.Compare(a.Report.Disk, b.Report.Disk))
	})
	return r, t.committer.await(ctx, seq)
}

// describe adds the files, blocks and disks to a status that has Replicas set.
// It returns false while a new leader's status would look worse than the cluster is.
func (c *cluster) describe(r *wire.StatusResponse) (ready bool) {
	plan, refusal := c.allocator.Plan(nil)
	if c.disks.SafeMode() || c.disks.JustStarted() && plan.Copies < int(r.Replicas) {
		return false
	}
	counts, progress, needed := c.state.Counts(), c.repair.Progress(), c.neededBlocks()
	r.Cluster, r.WriteCopies, r.WriteRefusal = uint64(c.state.Cluster()), uint32(plan.Copies), fserr.ToWire(refusal)
	r.Files, r.FileBytes = counts.Files, counts.FileBytes
	r.Directories, r.Symlinks = counts.Directories, counts.Symlinks
	r.PendingSets, r.CopiedBlocks = int64(progress.PendingSets), progress.CopiedBlocks
	kept := c.state.Retained()
	r.Snapshots, r.SnapshotBytes, r.TrashBytes = kept.Snapshots, kept.SnapshotBytes, kept.TrashBytes
	r.RefusedDisks = c.disks.Refused()
	r.Format, r.FormatHeldBecause = uint32(c.state.Format()), c.upgrade.HeldBecause()
	r.KeySince = int64(c.state.Keys().Since) / int64(time.Second)
	for set := range c.state.Sets() {
		c.countBlocks(set, r)
	}
	for d := range c.state.Disks() {
		r.Disks = append(r.Disks, &wire.DiskStatus{
			Report:  cmp.Or(c.disks.Report(d.ID), &wire.DiskReport{Disk: uint64(d.ID), Device: d.Device}),
			Address: d.Address, Name: d.Server, Node: d.Node, Zone: d.Zone,
			Up: c.disks.Up(d.ID), Outdated: c.disks.Outdated(d.ID), Draining: d.Draining, NeededBlocks: needed[d.ID],
		})
	}
	return true
}

// describeVolumes adds none if root is missing.
func (c *cluster) describeVolumes(r *wire.StatusResponse, root string) {
	volumes, count, _ := c.state.View(namespace.Scope{Root: root}).FullestVolumes(statusVolumes)
	r.Volumes, _ = volumesToWire(volumes, c.hostsFor(root))
	r.VolumeCount = int64(count)
}

func (c *cluster) countBlocks(set namespace.ReplicaSet, r *wire.StatusResponse) {
	blocks, unchecked := c.state.Usage(set.ID).Blocks, c.repair.Unchecked(set.ID)
	var readable, sound uint32
	for _, id := range set.Disks {
		if !c.disks.Up(id) {
			continue
		}
		readable, unchecked = readable+1, unchecked || !c.collector.Inventoried(id)
		if !c.disks.Failed(id) {
			sound++
		}
	}
	r.Blocks, r.LostBlocks = r.Blocks+blocks, r.LostBlocks+min(c.repair.Lost(set.ID), blocks)
	if sound < r.Replicas {
		r.UnderReplicatedBlocks += blocks
	}
	if readable == 0 {
		r.UnavailableBlocks += blocks
	}
	if unchecked {
		r.UncheckedBlocks += blocks
	}
}
