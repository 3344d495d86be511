// Package collect frees the space of blocks that no file names. That happens in two ways:
//
//   - The quick way tells a block's disks to delete it as soon as the removal of its last reference
//     is durable. Until a heartbeat takes them, those orders are kept in memory only, so a failover loses them.
//   - The sure way is the inventory, in which a disk lists all its blocks for the master to judge.
//     It also finds blocks that were written and never committed.
//
// Either way, the chunkserver waits for the grace period before it deletes. Until then the Collector
// remembers which disks keep the block, so that a reader can find it even after its set has moved.
//
// A Collector is a state machine. It does no I/O and takes no lock: the leader feeds it events
// under its own lock, and sends the orders that come back.
package collect

import (
	"slices"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/master/internal/placement"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// maxUnsentDeletes bounds the deletes that wait for one disk.
const maxUnsentDeletes = 1 << 20

// Disks is what collection needs to know of the disks.
type Disks interface {
	Up(ident.Disk) bool
	Report(ident.Disk) *wire.DiskReport
	Members() []placement.Member
}

// Copies names the disks that may have blocks of a set without being its members.
type Copies interface {
	Holders(ident.Set) []ident.Disk
	Targets(ident.Set) []ident.Disk
}

// Config holds the settings of a Collector.
type Config struct {
	// Grace is how long a chunkserver keeps a removed block for open readers.
	Grace time.Duration
	Now   func() time.Time
}

// Collector is the state of collection.
type Collector struct {
	cfg    Config
	state  *namespace.State
	health Disks
	copies Copies

	disks  map[ident.Disk]*disk // those that have reported in this term
	rounds rounds
	// nextTurn is when the next inventory may begin.
	nextTurn time.Time
	agedAt   time.Time // of the kept blocks
}

type disk struct {
	unsentDeletes []ident.Block
	kept          keptBlocks
	counting      *pass  // the inventory under way
	leaks         *Leaks // what the last whole inventory found, or nil before it
}

func (d *disk) inventoried() bool { return d.leaks != nil }

// New returns a Collector that knows no disk yet.
func New(cfg Config, state *namespace.State, health Disks, copies Copies) *Collector {
	return &Collector{cfg: cfg, state: state, health: health, copies: copies, disks: map[ident.Disk]*disk{}}
}

// Unreferenced schedules the deletion of blocks. Call it only once the removal of their last reference is durable.
func (c *Collector) Unreferenced(refs []ident.BlockRef) {
	missed := false
	for _, ref := range refs {
		set, ok := c.state.Set(ref.Set)
		missed = missed || !ok
		for _, id := range slices.Concat(set.Disks, c.copies.Holders(set.ID), c.copies.Targets(set.ID)) {
			d := c.disks[id]
			if d == nil { // it will take an inventory when it first reports
				continue
			}
			if d.kept.add(ref.Block); len(d.unsentDeletes) < maxUnsentDeletes {
				d.unsentDeletes = append(d.unsentDeletes, ref.Block)
			} else {
				missed = true
			}
		}
	}
	if missed {
		c.RequestInventories()
	}
}

// Heartbeat notes that a disk has reported, and hands it up to limit of the deletes that wait for it.
func (c *Collector) Heartbeat(id ident.Disk, limit int) (deletes []ident.Block) {
	d := c.disks[id]
	if d == nil {
		d = new(disk)
		c.disks[id] = d
	}
	n := min(len(d.unsentDeletes), limit)
	if deletes, d.unsentDeletes = d.unsentDeletes[:n:n], d.unsentDeletes[n:]; len(d.unsentDeletes) == 0 {
		d.unsentDeletes = nil
	}
	return deletes
}

// Reopened discards what a disk's inventories have shown.
func (c *Collector) Reopened(id ident.Disk) {
	if d := c.disks[id]; d != nil {
		d.counting, d.leaks = nil, nil
	}
}

// ForgetDisk is for a disk that has left the cluster.
func (c *Collector) ForgetDisk(id ident.Disk) { delete(c.disks, id) }

// Tick is called about once a second.
func (c *Collector) Tick() {
	now := c.cfg.Now()
	if now.Sub(c.agedAt) > c.cfg.Grace {
		c.agedAt = now
		for _, d := range c.disks {
			d.kept.age()
		}
	}
	c.rounds.tick(now)
}

// AddNeeded raises the number of blocks for which each disk is needed. A disk that has not taken an inventory
// may hold the last copy of anything. One that is draining is needed until it has handed its removed blocks over.
func (c *Collector) AddNeeded(needed map[ident.Disk]int64) {
	for id, d := range c.disks {
		if !c.health.Up(id) {
			continue
		}
		if !d.inventoried() {
			needed[id] = max(needed[id], c.health.Report(id).Blocks)
		}
		if row, _ := c.state.Disk(id); row.Draining {
			needed[id] += d.kept.toHandOver().count()
		}
	}
}
