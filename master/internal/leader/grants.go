package leader

import (
	"slices"
	"time"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/master/internal/placement"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	// grantSets is how many disks one client stripes over at a time.
	grantSets = 16
	// A set that holds this much is no longer offered, which keeps the unit of repair small.
	fullSetBytes  = 4 << 30
	fullSetBlocks = 1 << 18
	// musterTime is how long a new leader waits for all chunkservers before it settles for fewer copies.
	musterTime = 2 * time.Second
)

// plan places blocks on the disks that are up, less those that a client wants left out.
func (t *Term) plan(r *wire.OpenGrant) (placement.Plan, error) {
	var up []placement.Disk
	for id, live := range t.disks {
		if !live.writable() || slices.Contains(r.GetUnreachable(), uint64(id)) {
			continue
		}
		d, _ := t.state.Disk(id)
		free := live.report.CapacityBytes - live.report.UsedBytes + live.report.ReclaimableBytes
		if slices.Contains(r.GetFull(), uint64(id)) {
			free = 0
		}
		up = append(up, placement.Disk{ID: id, Server: d.Address, Zone: d.Zone, FreeBytes: free})
	}
	plan, err := t.cfg.Policy.Plan(up, t.rand)
	if plan.Copies < t.cfg.Policy.Replicas && time.Since(t.began) < musterTime && (err == nil || t.mustering()) {
		err = fserr.New(fserr.ErrUnavailable, "the master has just started, and waits for its chunkservers")
	}
	return plan, err
}

// mustering reports whether a disk that is silent may just not have found this leader yet.
func (t *Term) mustering() bool {
	if time.Since(t.began) < musterTime {
		for d := range t.state.Disks() {
			if t.disks[d.ID] == nil {
				return true
			}
		}
	}
	return false
}

func (t *Term) openGrant(c namespace.Change, r *wire.OpenGrant) (namespace.Outcome, error) {
	if c.CloseGrantsBut(ident.Convert[ident.Block](r.Held)) {
		t.inventoryRound++
	}
	plan, err := t.plan(r)
	if err != nil {
		return namespace.Outcome{}, err
	}
	var sets []ident.Set
	for _, head := range plan.Heads(grantSets) {
		set, ok := t.state.Set(t.offers[head.ID])
		usage := t.state.Usage(set.ID)
		if !ok || set.Sealed || usage.Bytes >= fullSetBytes || usage.Blocks >= fullSetBlocks || !plan.Allows(set.Disks) {
			t.offers[head.ID] = t.state.AddSet(plan.Members(head))
		}
		sets = append(sets, t.offers[head.ID])
	}
	return c.OpenGrant(sets)
}

func (t *Term) describeGrant(session ident.Session, first ident.Block, reply *wire.Reply) error {
	g, ok := t.state.Grant(session, first)
	if !ok {
		return fserr.ErrGrantClosed
	}
	reply.Grant = &wire.Grant{FirstBlock: uint64(g.First), Blocks: g.Blocks}
	for _, id := range g.Sets {
		set := t.describeSet(id)
		reply.Sets = append(reply.Sets, set)
		reply.Grant.Degraded = reply.Grant.Degraded || len(set.Replicas) < t.cfg.Policy.Replicas
	}
	return nil
}
