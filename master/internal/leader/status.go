package leader

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/flatdfs/flatdfs/internal/fserr"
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
	t.mu.Lock() // planning draws random numbers
	began := time.Now()
	unlock := func() {
		t.mu.Unlock()
		time.AfterFunc(statusRest*time.Since(began), func() { <-t.statusTurn })
	}
	plan, refusal := t.plan(nil)
	if t.mustering() || t.isYoung() && plan.Copies < t.cfg.Policy.Replicas { // the client asks again
		unlock()
		return nil, errMustering
	}
	counts := t.state.Counts()
	refusal, space, needed := cmp.Or(refusal, t.checkEtcdRoom(fullPercent), t.checkHold()), t.etcdSpace(), t.neededBlocks()
	r := &wire.StatusResponse{
		Cluster: uint64(t.state.Cluster()), LeaderAddress: t.cfg.Address,
		Replicas: uint32(t.cfg.Policy.Replicas), MinReplicas: uint32(t.cfg.Policy.MinReplicas),
		WriteCopies: uint32(plan.Copies), WriteRefusal: fserr.ToWire(refusal),
		Files: counts.Files, Directories: counts.Directories, Symlinks: counts.Symlinks, FileBytes: counts.FileBytes,
		Standbys: t.liveStandbys(), Reads: t.cfg.Metrics.reads.totals(), Changes: t.cfg.Metrics.changes.totals(), EtcdLimitBytes: percentOfQuota(space, fullPercent), EtcdMembersDown: t.cfg.EtcdSilent(),
		PendingSets: int64(t.mender.pending), CopiedBlocks: t.mender.copied, EtcdUsedBytes: space.UsedBytes, EtcdQuotaBytes: space.QuotaBytes,
		EtcdQuotaIsGuess: space.QuotaIsGuess, RefusedDisks: t.refusedDisks(),
	}
	for set := range t.state.Sets() {
		t.countBlocks(set, r)
	}
	for d := range t.state.Disks() {
		disk := &wire.DiskStatus{
			Report: &wire.DiskReport{Disk: uint64(d.ID), Device: d.Device}, Address: d.Address, Name: d.Server, Node: d.Node, Zone: d.Zone,
			Draining: d.Draining, NeededBlocks: needed[d.ID],
		}
		if live := t.disks[d.ID]; live != nil {
			disk.Report, disk.Up, disk.Outdated = live.report, live.up(), live.outdated
		}
		r.Disks = append(r.Disks, disk)
	}
	seq := t.state.Latest()
	unlock()
	if t.cfg.Credentials != nil {
		at, soon := t.cfg.Credentials.Expiry()
		r.CredentialsExpire, r.CredentialsExpireSoon = at.Unix(), soon
	}
	slices.SortFunc(r.Disks, func(a, b *wire.DiskStatus) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Report.Device, b.Report.Device), cmp.Compare(a.Report.Disk, b.Report.Disk))
	})
	return r, t.settle(ctx, seq)
}

func (t *Term) countBlocks(set namespace.ReplicaSet, r *wire.StatusResponse) {
	blocks, unchecked := t.state.Usage(set.ID).Blocks, t.mender.suspects[set.ID] || t.mender.checking[set.ID]
	readable, sound := 0, 0
	for _, id := range set.Disks {
		if live := t.disks[id]; live.up() {
			if readable, unchecked = readable+1, unchecked || live.counted == nil; !live.failed() {
				sound++
			}
		}
	}
	r.Blocks, r.LostBlocks = r.Blocks+blocks, r.LostBlocks+min(t.mender.lost[set.ID], blocks)
	if sound < t.cfg.Policy.Replicas {
		r.UnderReplicatedBlocks += blocks
	}
	if readable == 0 {
		r.UnavailableBlocks += blocks
	}
	if unchecked {
		r.UncheckedBlocks += blocks
	}
}
