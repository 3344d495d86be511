package leader

import (
	"slices"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/master/internal/placement"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	// grantSets is how many disks one client stripes over at a time.
	grantSets = 16
	// A set is the unit of repair and balancing, so it is no longer offered once
	// it holds this much, or a small part of its smallest disk.
	fullSetBytes    = 4 << 30
	fullSetBlocks   = 1 << 17
	fullSetFraction = 256
	// So that a new disk can get its share of little data too, a set also takes no more
	// than a part of what a disk holds so far, or else minSetBytes.
	usedSetFraction = 16
	minSetBytes     = 64 << 10
	// While that is less than smallSetBytes, one burst of writes would overfill a set. A grant then has several for each disk.
	smallSetBytes = 512 << 10
)

// offer names one of the sets that a disk heads, and that new grants get.
type offer struct {
	head   ident.Disk
	number int
}

var errJustStarted = fserr.New(fserr.ErrUnavailable, "the master has just started, and waits for its chunkservers")

// plan places blocks on the disks that are up, less as many as it can of those that a client would avoid.
func (t *Term) plan(r *wire.OpenGrant) (placement.Plan, error) {
	var up []placement.Disk
	for d := range t.state.Disks() {
		if m := t.member(d); m.Health == placement.Healthy {
			if slices.Contains(r.GetFull(), uint64(d.ID)) {
				m.FreeBytes = 0
			}
			up = append(up, m.Disk)
		}
	}
	plan, err := t.cfg.Policy.Plan(up, t.rand)
	if plan.Copies < t.cfg.Policy.Replicas && (t.mustering() || err == nil && t.isYoung()) {
		return placement.Plan{}, errJustStarted
	}
	for _, id := range r.GetAvoid()[:min(len(r.GetAvoid()), maxServerDisks)] {
		rest := slices.DeleteFunc(slices.Clone(up), func(d placement.Disk) bool { return d.ID == ident.Disk(id) })
		if without, withoutErr := t.cfg.Policy.Plan(rest, t.rand); withoutErr == nil {
			up, plan, err = rest, without, nil
		}
	}
	return plan, err
}

func (t *Term) openGrant(c namespace.Change, r *wire.OpenGrant) (namespace.Outcome, error) {
	if c.CloseGrantsBut(ident.Convert[ident.Block](r.Held)) {
		t.inventoryRound++
	}
	plan, err := t.plan(r)
	if t.awaitsMarks() {
		err = errJustStarted
	}
	if err != nil {
		return namespace.Outcome{}, err
	}
	var sets []ident.Set
	heads, each := plan.Heads(grantSets), 1
	if t.bytesByUse() < smallSetBytes {
		each = grantSets / len(heads)
	}
	for number := range each {
		for _, head := range heads {
			o := offer{head.ID, number}
			set, ok := t.state.Set(t.offers[o])
			usage := t.state.Usage(set.ID)
			if !ok || set.Sealed || onDisk(usage) >= t.fullBytes(set) || usage.Blocks >= fullSetBlocks || !plan.Allows(set.Disks) {
				t.offers[o] = t.state.AddSet(plan.Members(head))
			}
			sets = append(sets, t.offers[o])
		}
	}
	return c.OpenGrant(sets)
}

func (t *Term) bytesByUse() int64 {
	perDisk := onDisk(t.state.TotalUsage()) * int64(t.cfg.Policy.Replicas) / int64(max(len(t.disks), 1))
	return max(perDisk/usedSetFraction, minSetBytes)
}

func (t *Term) fullBytes(set namespace.ReplicaSet) int64 {
	limit := min(fullSetBytes, t.bytesByUse())
	for _, id := range set.Disks {
		if live := t.disks[id]; live != nil {
			limit = min(limit, live.report.CapacityBytes/fullSetFraction)
		}
	}
	return limit
}

func (t *Term) describeGrant(session ident.Session, first ident.Block, reply *wire.Reply) error {
	g, ok := t.state.Grant(session, first)
	if !ok {
		return fserr.ErrGrantClosed
	}
	reply.Grant = &wire.Grant{FirstBlock: uint64(g.First), BlocksPerSet: g.PerSet}
	for i, id := range g.Sets {
		set, ok := t.state.Set(id)
		if !ok {
			return fserr.ErrGrantClosed
		}
		reply.Sets = append(reply.Sets, t.describeSet(id))
		run := &wire.Permit{FirstBlock: uint64(g.First) + uint64(i)*uint64(g.PerSet), Blocks: g.PerSet, Replicas: reply.Sets[i].Replicas}
		reply.Grant.Permits = append(reply.Grant.Permits, t.key.Sign(run))
		reply.Grant.Degraded = reply.Grant.Degraded || len(set.Disks) < t.cfg.Policy.Replicas
		reply.Grant.Bytes += t.fullBytes(set) / 2
	}
	return nil
}
