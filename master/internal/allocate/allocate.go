// Package allocate chooses the replica sets that new blocks go to. It makes sets, offers each to
// writers until it is full, and drops it once it has been empty for the grace period.
//
// An Allocator is a state machine. It does no I/O, and the leader calls it under its own lock.
package allocate

import (
	"maps"
	"math/rand/v2"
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
	// maxAvoided bounds the work of honouring a client's list of disks to avoid.
	maxAvoided = 256
	// A set is the unit of repair and balancing, so it should stay small. It is
	// no longer offered once it holds this much, or this part of its smallest disk.
	fullSetBytes    = 4 << 30
	fullSetBlocks   = 1 << 17
	fullSetFraction = 256
	// Balancing moves whole sets, so in a cluster with little data they must be smaller still. A set takes no
	// more than 1/usedSetFraction of what an average disk holds so far, but at least minSetBytes.
	usedSetFraction = 16
	minSetBytes     = 64 << 10
	// While that limit is below smallSetBytes, one burst of writes would overfill
	// a set. A grant then has several sets for each disk.
	smallSetBytes = 512 << 10
)

var errJustStarted = fserr.New(fserr.ErrUnavailable, "the master has just started, and waits for its chunkservers")

// Disks is what allocation needs to know of the disks.
type Disks interface {
	Members() []placement.Member
	Report(ident.Disk) *wire.DiskReport
	Reporting() int
	JustStarted() bool
	SafeMode() bool
	AwaitsMarks() bool
}

// Config holds the settings of an Allocator.
type Config struct {
	Policy placement.Policy
	Grace  time.Duration
	Now    func() time.Time
	Rand   *rand.Rand
}

// Allocator knows which sets are on offer.
type Allocator struct {
	cfg        Config
	state      *namespace.State
	disks      Disks
	offers     map[offer]ident.Set
	emptySince map[ident.Set]time.Time
	// written has the bytes that were committed since the last tick, and in the tick before.
	written [2]int64
}

// offer names one of the sets that have a certain disk as their first member.
type offer struct {
	head   ident.Disk
	number int
}

// New goes on offering the newest open set of each disk.
func New(cfg Config, state *namespace.State, disks Disks) *Allocator {
	a := &Allocator{
		cfg: cfg, state: state, disks: disks, offers: map[offer]ident.Set{}, emptySince: map[ident.Set]time.Time{},
	}
	for set := range state.Sets() {
		if !set.Sealed {
			o := offer{head: set.Disks[0]}
			a.offers[o] = max(a.offers[o], set.ID)
		}
	}
	return a
}

// FreeBytes estimates how many more bytes of files fit on the disks that are up.
func (a *Allocator) FreeBytes() (free int64) {
	for _, m := range a.disks.Members() {
		if m.Health == placement.Healthy {
			free += m.FreeBytes
		}
	}
	return free / int64(a.cfg.Policy.Replicas)
}

// Room returns how many more bytes of files fit on the disks that are up, and how many would if those were empty.
func (a *Allocator) Room() (free, capacity int64) {
	var frees, capacities []int64
	for _, m := range a.disks.Members() {
		if report := a.disks.Report(m.ID); m.Health == placement.Healthy && report != nil {
			frees, capacities = append(frees, m.FreeBytes), append(capacities, report.CapacityBytes)
		}
	}
	return fitting(frees, a.cfg.Policy.Replicas), fitting(capacities, a.cfg.Policy.Replicas)
}

// NoteWritten counts the space of committed blocks, which the disks may not have reported yet.
func (a *Allocator) NoteWritten(bytes int64) { a.written[0] += bytes }

// SurelyFreeBytes is a cautious FreeBytes, for promises. It leaves out what has been written
// lately, what the disks must first free or compact, and the room on large disks that no other disks match.
func (a *Allocator) SurelyFreeBytes() int64 {
	var free []int64
	for _, m := range a.disks.Members() {
		if m.Health == placement.Healthy {
			free = append(free, m.ReadyBytes)
		}
	}
	return max(fitting(free, a.cfg.Policy.Replicas)-a.written[0]-a.written[1], 0)
}

// fitting returns how many bytes fit on disks with that much room, if each copy needs a disk of its own.
func fitting(free []int64, copies int) (bytes int64) {
	slices.Sort(free)
	var sum int64
	first := len(free) - min(copies, len(free))
	for i, room := range free {
		// The larger disks can each take only one copy, so those so far must hold the rest.
		if sum += room; i == first {
			bytes = sum
		} else if i > first {
			bytes = min(bytes, sum/int64(i-first+1))
		}
	}
	return bytes
}

// Plan places blocks on the healthy disks, or returns why writes are refused. It leaves
// out the disks that a client asks to avoid, as far as writes are still possible. r may be nil.
func (a *Allocator) Plan(r *wire.OpenGrant) (placement.Plan, error) {
	var up []placement.Disk
	for _, m := range a.disks.Members() {
		if m.Health == placement.Healthy {
			if slices.Contains(r.GetFull(), uint64(m.ID)) {
				m.FreeBytes = 0
			}
			up = append(up, m.Disk)
		}
	}
	plan, err := a.cfg.Policy.Plan(up, a.cfg.Rand)
	if plan.Copies < a.cfg.Policy.Replicas && (a.disks.SafeMode() || err == nil && a.disks.JustStarted()) {
		return placement.Plan{}, errJustStarted
	}
	for _, id := range r.GetAvoid()[:min(len(r.GetAvoid()), maxAvoided)] {
		rest := slices.DeleteFunc(slices.Clone(up), func(d placement.Disk) bool { return d.ID == ident.Disk(id) })
		if without, withoutErr := a.cfg.Policy.Plan(rest, a.cfg.Rand); withoutErr == nil {
			up, plan, err = rest, without, nil
		}
	}
	return plan, err
}

// Choose returns the sets for a new grant. It replaces those on offer that are full, sealed or on unfit disks.
func (a *Allocator) Choose(r *wire.OpenGrant) (sets []ident.Set, err error) {
	plan, err := a.Plan(r)
	if a.disks.AwaitsMarks() {
		err = errJustStarted
	}
	if err != nil {
		return nil, err
	}
	heads, each := plan.Heads(grantSets), 1
	if a.limitByUse() < smallSetBytes {
		each = grantSets / len(heads)
	}
	for number := range each {
		for _, head := range heads {
			o := offer{head.ID, number}
			if set, ok := a.state.Set(a.offers[o]); !ok || set.Sealed || a.isFull(set) || !plan.Allows(set.Disks) {
				a.offers[o] = a.state.AddSet(plan.Members(head))
			}
			sets = append(sets, a.offers[o])
		}
	}
	return sets, nil
}

func (a *Allocator) isFull(set namespace.ReplicaSet) bool {
	usage := a.state.Usage(set.ID)
	return usage.OnDisk() >= a.FullBytes(set) || usage.Blocks >= fullSetBlocks
}

// FullBytes returns the size from which a set is no longer offered.
func (a *Allocator) FullBytes(set namespace.ReplicaSet) int64 {
	limit := min(fullSetBytes, a.limitByUse())
	for _, id := range set.Disks {
		if report := a.disks.Report(id); report != nil {
			limit = min(limit, report.CapacityBytes/fullSetFraction)
		}
	}
	return limit
}

func (a *Allocator) limitByUse() int64 {
	perDisk := a.state.TotalUsage().OnDisk() * int64(a.cfg.Policy.Replicas) / int64(max(a.disks.Reporting(), 1))
	return max(perDisk/usedSetFraction, minSetBytes)
}

// ForgetDisk is for a disk that has left the cluster.
func (a *Allocator) ForgetDisk(id ident.Disk) {
	maps.DeleteFunc(a.offers, func(o offer, _ ident.Set) bool { return o.head == id })
}

// Tick seals the sets that nobody can write to any more, and drops those that are
// empty. An empty set is kept for the grace period, since readers may still ask where it is.
func (a *Allocator) Tick() {
	a.written = [2]int64{0, a.written[0]}
	offered, now := map[ident.Set]bool{}, a.cfg.Now()
	for _, set := range a.offers {
		offered[set] = true
	}
	a.state.SealSets(func(set ident.Set) bool { return offered[set] })
	for set := range a.state.Sets() {
		if !set.Sealed || a.state.Usage(set.ID).Blocks > 0 {
			continue
		}
		if since, ok := a.emptySince[set.ID]; !ok {
			a.emptySince[set.ID] = now
		} else if now.Sub(since) > a.cfg.Grace {
			a.state.DropSet(set.ID)
			delete(a.emptySince, set.ID)
		}
	}
}
