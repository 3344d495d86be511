// Package repair keeps every replica set on enough healthy disks. It decides which sets to copy or
// move next, and in what order that is safe. Making up lost copies, replacing damaged ones, draining,
// balancing and dropping surplus copies are all one kind of Job.
//
// A Repairer is a state machine. It does no I/O and takes no lock: the leader feeds it events under its
// own lock, and sends the orders that come back. A new leader rebuilds the state from the disks' inventories.
package repair

import (
	"maps"
	"slices"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/master/internal/placement"
)

// Disks is what repair needs to know of the disks.
type Disks interface {
	Up(ident.Disk) bool
	Failed(ident.Disk) bool
	Replaced(ident.Disk) bool
	Health(ident.Disk) placement.Health
	Topology() ([]placement.Member, []placement.Set)
}

// Config holds the settings of a Repairer.
type Config struct {
	Policy placement.Policy
	Now    func() time.Time
}

// Repairer is the state of all repair. A set has at most one job at a time.
type Repairer struct {
	cfg   Config
	state *namespace.State
	disks Disks

	suspects map[ident.Set]bool         // a member may lack blocks
	checking map[ident.Set]bool         // were suspect when their running job began
	holders  map[ident.Set][]ident.Disk // have blocks of the set without being members
	lost     map[ident.Set]int64        // blocks of which no good copy was found
	notUntil map[ident.Set]time.Time    // when a set may get its next job
	running  map[ident.Set][]ident.Disk // the disks that each job moves its set to
	progress Progress
}

// Progress sums up the work.
type Progress struct {
	// PendingSets have a job, or wait for one.
	PendingSets int
	// CopiedBlocks counts the copies made in this term.
	CopiedBlocks int64
	// AnyLost says that no good copy of some block was found.
	AnyLost bool
}

// New returns a Repairer that knows of no damage yet.
func New(cfg Config, state *namespace.State, disks Disks) *Repairer {
	return &Repairer{
		cfg: cfg, state: state, disks: disks,
		suspects: map[ident.Set]bool{}, checking: map[ident.Set]bool{}, lost: map[ident.Set]int64{},
		holders: map[ident.Set][]ident.Disk{}, running: map[ident.Set][]ident.Disk{},
		notUntil: map[ident.Set]time.Time{},
	}
}

// Suspect notes that a member of each of these sets may lack a good copy of some block.
func (r *Repairer) Suspect(sets ...ident.Set) {
	for _, set := range sets {
		r.suspects[set] = true
	}
}

// AddHolder notes that a disk has blocks of a set to which it does not belong.
// Those serve as a source, and are dropped once the members are known to be complete.
func (r *Repairer) AddHolder(set ident.Set, disk ident.Disk) {
	if !slices.Contains(r.holders[set], disk) {
		r.holders[set] = append(r.holders[set], disk)
		delete(r.notUntil, set)
	}
}

// RetryNow ends the waiting after failed jobs. Call it when a disk has come up, or when a user asks.
func (r *Repairer) RetryNow() { clear(r.notUntil) }

// Tick forgets what is known of sets that no longer hold a block.
func (r *Repairer) Tick() {
	forgetEmpty(r.state, r.suspects)
	forgetEmpty(r.state, r.holders)
	forgetEmpty(r.state, r.lost)
	forgetEmpty(r.state, r.notUntil)
}

func forgetEmpty[V any](state *namespace.State, bySet map[ident.Set]V) {
	maps.DeleteFunc(bySet, func(set ident.Set, _ V) bool { return state.Usage(set).Blocks == 0 })
}

// Progress returns how far the work is.
func (r *Repairer) Progress() Progress {
	p := r.progress
	p.AnyLost = len(r.lost) > 0
	return p
}

// Unchecked reports whether a set is suspect, and no job has yet found out what its members lack.
func (r *Repairer) Unchecked(set ident.Set) bool { return r.suspects[set] || r.checking[set] }

// Lost returns of how many of a set's blocks the last job found no good copy.
func (r *Repairer) Lost(set ident.Set) int64 { return r.lost[set] }

// InDoubt reports whether a member of a set may lack a block, or is known to.
func (r *Repairer) InDoubt(set ident.Set) bool { return r.Unchecked(set) || r.lost[set] > 0 }

// Holders returns the disks that have blocks of a set without being members. The caller must not modify them.
func (r *Repairer) Holders(set ident.Set) []ident.Disk { return r.holders[set] }

// Targets returns the disks that a running job copies a set to. The caller must not modify them.
func (r *Repairer) Targets(set ident.Set) []ident.Disk { return r.running[set] }

// UsefulHolders leaves out the holders that are down, unless a block is lost and they may yet return with it.
func (r *Repairer) UsefulHolders(set ident.Set) []ident.Disk {
	return slices.DeleteFunc(slices.Clone(r.holders[set]), func(id ident.Disk) bool {
		return !r.disks.Up(id) && (r.lost[set] == 0 || r.disks.Replaced(id))
	})
}

// NeededBlocks counts the blocks for which each disk is needed: as a member
// of their set, as the target of a job, or as a holder that has not dropped them yet.
func (r *Repairer) NeededBlocks() map[ident.Disk]int64 {
	needed := map[ident.Disk]int64{}
	for set := range r.state.Sets() {
		disks, blocks := set.Disks, r.state.Usage(set.ID).Blocks
		if others := slices.Concat(r.running[set.ID], r.UsefulHolders(set.ID)); len(others) > 0 {
			disks = slices.Compact(slices.Sorted(slices.Values(append(others, disks...))))
		}
		for _, id := range disks {
			needed[id] += blocks
		}
	}
	return needed
}
