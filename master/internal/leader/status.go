package leader

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/master/internal/etcdroom"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// statusRest is how many times its own duration a status waits before the next. It looks at
// every replica set under the lock, and those who ask again and again must not hold up calls.
const statusRest = 3

// Status describes the cluster. If only the wait for etcd fails, it returns the status too.
func (t *Term) Status(ctx context.Context) (*wire.StatusResponse, error) {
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
		ready = t.cluster.describe(r)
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
	r.RefusedDisks = c.disks.Refused()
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
