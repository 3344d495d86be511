package leader

import (
	"slices"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/master/internal/placement"
	"github.com/flatdfs/flatdfs/master/internal/platform"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	// downAfter is how long a disk may go unreported before it gets no new blocks.
	downAfter = 3 * time.Second
	// musterTime is how long a new leader waits for all chunkservers before it settles for fewer copies.
	musterTime = 2 * time.Second
	// restartPatience is how many times longer repair waits for a server that the platform is seen to be starting.
	restartPatience = 6
	// blockOverhead is what a block takes on average beyond its bytes: half a page.
	blockOverhead = 2048
)

// onDisk estimates the room that one copy of some blocks takes.
func onDisk(u namespace.Usage) int64 { return u.Bytes + u.Blocks*blockOverhead }

// liveDisk is what heartbeats and inventories tell of a disk. None of it is in the log.
type liveDisk struct {
	report  *wire.DiskReport
	heardAt time.Time
	left    bool
	dead    []ident.Block // orders that it has yet to fetch
	kept    keptBlocks
	// outdated means that it started without blocks that it should have, and that they have not been made up.
	outdated bool

	counting, counted *inventory // the pass under way, and the last that ended
}

func (d *liveDisk) up() bool { return d != nil && !d.left && time.Since(d.heardAt) < downAfter }

func (d *liveDisk) failed() bool { return d != nil && d.report.Failure != "" }

// isYoung is for a cluster whose chunkservers may all be starting.
func (t *Term) isYoung() bool { return time.Since(t.listeningSince) < musterTime }

// member describes a disk for placement.
func (t *Term) member(d namespace.Disk) placement.Member {
	m, live := placement.Member{Disk: placement.Disk{ID: d.ID, Server: d.Server, Node: d.Node, Zone: d.Zone}}, t.disks[d.ID]
	switch {
	case live.up() && (d.Draining || live.report.Failure != ""):
		m.Health = placement.Leaving
	case live.up():
		m.Health, m.CapacityBytes = placement.Healthy, live.report.CapacityBytes
		m.FreeBytes = live.report.CapacityBytes - live.report.UsedBytes + live.report.ReclaimableBytes
	case !d.Draining && !t.replaced[d.ID] && t.isAwaited(d):
		m.Health = placement.Away
	}
	return m
}

// isAwaited reports whether a disk that is down may still just be restarting.
func (t *Term) isAwaited(d namespace.Disk) bool {
	down := min(t.downFor(d.ID), time.Since(t.shutDownAt)) - downAfter
	return down < t.cfg.RepairAfter || down/restartPatience < t.cfg.RepairAfter && t.intent(d) == platform.Restarting
}

// downFor counts only time in which the disk could have reached this leader.
func (t *Term) downFor(id ident.Disk) time.Duration {
	if live := t.disks[id]; live != nil && live.heardAt.After(t.listeningSince) {
		return time.Since(live.heardAt)
	}
	return time.Since(t.listeningSince)
}

// mustering reports whether a disk that is silent may just not have found this leader yet.
func (t *Term) mustering() bool {
	if t.isYoung() {
		for d := range t.state.Disks() {
			if !t.disks[d.ID].up() {
				return true
			}
		}
	}
	return false
}

// awaitsMarks reports whether a disk that may know of block IDs from before a restore can still be expected to report.
func (t *Term) awaitsMarks() bool {
	if t.isYoung() {
		for d := range t.state.Disks() {
			if t.disks[d.ID] == nil {
				return true
			}
		}
	}
	return false
}

// sealSetsOn ends commits to the sets that have a copy on any of these disks.
func (t *Term) sealSetsOn(disks ...ident.Disk) {
	for set := range t.state.Sets() {
		if !set.Sealed && slices.ContainsFunc(set.Disks, func(id ident.Disk) bool { return slices.Contains(disks, id) }) {
			t.state.Seal(set.ID)
		}
	}
}

// topology is the cluster as placement wants it.
func (t *Term) topology() (disks []placement.Member, sets []placement.Set) {
	sets = make([]placement.Set, 0, t.state.SetCount())
	for d := range t.state.Disks() {
		disks = append(disks, t.member(d))
	}
	for set := range t.state.Sets() {
		if usage := t.state.Usage(set.ID); usage.Blocks > 0 {
			sets = append(sets, placement.Set{ID: set.ID, Disks: set.Disks, Bytes: onDisk(usage)})
		}
	}
	return disks, sets
}

func (t *Term) replica(id ident.Disk) *wire.Replica {
	d, _ := t.state.Disk(id)
	return &wire.Replica{Disk: uint64(id), Address: d.Address}
}

// neededBlocks counts the blocks for which each disk is needed: as a member, as the target
// of a job, as a holder whose copies have not been found surplus, or until it has handed removed ones over.
func (t *Term) neededBlocks() map[ident.Disk]int64 {
	needed := map[ident.Disk]int64{}
	for set := range t.state.Sets() {
		disks, blocks := set.Disks, t.state.Usage(set.ID).Blocks
		if others := slices.Concat(t.mender.running[set.ID], t.usefulHolders(set.ID)); len(others) > 0 {
			disks = slices.Compact(slices.Sorted(slices.Values(append(others, disks...))))
		}
		for _, id := range disks {
			needed[id] += blocks
		}
	}
	for id, live := range t.disks {
		if live.up() && live.counted == nil { // until its inventory, it may be a holder of anything
			needed[id] = max(needed[id], live.report.Blocks)
		}
		if d, _ := t.state.Disk(id); d.Draining && live.up() {
			_, kept := live.kept.toHandOver()
			needed[id] += kept
		}
	}
	return needed
}

// usefulHolders leaves out those that are down, unless they are the last hope for a block.
func (t *Term) usefulHolders(set ident.Set) []ident.Disk {
	return slices.DeleteFunc(slices.Clone(t.mender.holders[set]), func(id ident.Disk) bool {
		return !t.disks[id].up() && (t.mender.lost[set] == 0 || t.replaced[id])
	})
}
