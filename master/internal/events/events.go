// Package events turns changes in the state of the cluster into events for
// operators. It remembers what they were last told, so that they hear of each change once.
//
// A Tracker does no I/O. The leader calls it under its own lock, and announces the events after releasing it.
package events

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/master/internal/placement"
	"github.com/flatdfs/flatdfs/master/internal/platform"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// Disks is what the Tracker needs to know of the disks.
type Disks interface {
	Up(ident.Disk) bool
	Report(ident.Disk) *wire.DiskReport
	Outdated(ident.Disk) bool
	Health(ident.Disk) placement.Health
	Refused() []*wire.RefusedDisk
}

// Work is the state of repair and draining.
type Work struct {
	PendingSets  int
	CopiedBlocks int64
	AnyLost      bool
	// DrainRefusal is why the servers that the platform is removing cannot be emptied, or nil.
	DrainRefusal error
	// IsNeeded reports whether any block needs a disk.
	IsNeeded func(ident.Disk) bool
}

// Outage says that a disk has gone down or come back. It is only for the log, since the platform knows of restarts.
type Outage struct {
	Disk   ident.Disk
	Server string
	Over   bool
}

// Tracker compares the cluster with how it was at the last look.
type Tracker struct {
	replicas int
	state    *namespace.State
	disks    Disks

	reasons    map[ident.Disk]string // of each disk's last event, while that still holds
	down       map[ident.Disk]bool
	troubles   map[string]bool // the reasons of the warnings about the cluster that still hold
	copying    bool
	copied     int64 // at the last look
	copiedFrom int64 // when the present spell of copying began
}

// New returns a Tracker for a cluster that wants that many copies of each block.
func New(replicas int, state *namespace.State, disks Disks) *Tracker {
	return &Tracker{replicas: replicas, state: state, disks: disks}
}

// Notice returns an event that needs no action.
func Notice(reason, format string, args ...any) platform.Event {
	return platform.Event{Reason: reason, Message: fmt.Sprintf(format, args...)}
}

// Warning returns an event that someone should look into.
func Warning(reason, format string, args ...any) platform.Event {
	return platform.Event{Reason: reason, Message: fmt.Sprintf(format, args...), Warning: true}
}

// Look returns what has changed since the last call.
func (t *Tracker) Look(work Work) (events []platform.Event, outages []Outage) {
	reasons, down := map[ident.Disk]string{}, map[ident.Disk]bool{}
	for d := range t.state.Disks() {
		if e := t.ofDisk(d, work); e.Reason != "" {
			if reasons[d.ID] = e.Reason; t.reasons[d.ID] != e.Reason {
				events = append(events, e)
			}
		}
		if down[d.ID] = !t.disks.Up(d.ID); down[d.ID] != t.down[d.ID] {
			outages = append(outages, Outage{Disk: d.ID, Server: d.Server, Over: !down[d.ID]})
		}
	}
	troubles := map[string]bool{}
	for _, e := range t.ofCluster(work) {
		if troubles[e.Reason] = true; !t.troubles[e.Reason] {
			events = append(events, e)
		}
	}
	t.reasons, t.down, t.troubles = reasons, down, troubles
	return append(events, t.ofCopying(work)...), outages
}

// ofDisk returns the event that describes a disk now, or none.
func (t *Tracker) ofDisk(d namespace.Disk, work Work) (none platform.Event) {
	switch up, failure := t.disks.Up(d.ID), t.disks.Report(d.ID).GetFailure(); {
	case up && failure != "":
		return Warning("DiskFailed",
			"disk %v of %s has failed, and its blocks are copied elsewhere: %s", d.ID, d.Server, failure)
	case up && t.disks.Outdated(d.ID):
		return Warning("DiskOutdated",
			"disk %v of %s lacks blocks that were stored on it, as an older copy of it would", d.ID, d.Server)
	case d.Draining && !up && work.IsNeeded(d.ID):
		return Warning("DiskLost",
			"disk %v of %s stopped before it was empty, and its blocks are copied from their other copies",
			d.ID, d.Server)
	case d.Draining:
		return Notice("DiskDraining", "disk %v of %s is being emptied", d.ID, d.Server)
	case t.disks.Health(d.ID) == placement.Gone:
		return Warning("DiskLost", "disk %v of %s is given up, and its blocks are copied elsewhere", d.ID, d.Server)
	default:
		return none
	}
}

// ofCluster returns the warnings that hold for the cluster as a whole.
func (t *Tracker) ofCluster(work Work) (all []platform.Event) {
	if work.DrainRefusal != nil {
		all = append(all, Warning("ScaleDownBlocked",
			"the chunkservers that are being removed go on serving: %v", work.DrainRefusal))
	}
	if refused := t.disks.Refused(); len(refused) > 0 {
		r := refused[0]
		all = append(all, Warning("DiskRefused", "%s of %s is refused: %s", r.Device, r.Name, r.Reason))
	}
	gone, servers, nodes := map[ident.Disk]bool{}, map[string]bool{}, map[string]bool{}
	for d := range t.state.Disks() {
		if health := t.disks.Health(d.ID); health == placement.Gone {
			gone[d.ID] = true
		} else if health != placement.Leaving {
			servers[d.Server], nodes[cmp.Or(d.Node, d.Server)] = true, true
		}
	}
	if work.AnyLost || len(gone) > 0 && t.anySetOnlyOn(gone) {
		all = append(all, Warning("BlocksLost",
			"no disk that is up has a good copy of some blocks; to name the files, run: flatdfs fsck"))
	}
	if len(servers) >= t.replicas && len(nodes) < t.replicas {
		all = append(all, Warning("CopiesShareNodes",
			"the chunkservers run on %d nodes, so one node holds several of a block's %d copies; add nodes",
			len(nodes), t.replicas))
	}
	return all
}

// anySetOnlyOn reports whether some block has no copy but on these disks.
func (t *Tracker) anySetOnlyOn(disks map[ident.Disk]bool) bool {
	isOther := func(id ident.Disk) bool { return !disks[id] }
	for set := range t.state.Sets() {
		if t.state.Usage(set.ID).Blocks > 0 && !slices.ContainsFunc(set.Disks, isOther) {
			return true
		}
	}
	return false
}

// ofCopying tells when blocks begin to be copied, and when that has ended.
func (t *Tracker) ofCopying(work Work) (events []platform.Event) {
	switch moved := work.CopiedBlocks != t.copied; {
	case moved && !t.copying:
		events = append(events, Notice("RepairStarted",
			"blocks are being copied, to make up missing copies or to empty or even out disks"))
		t.copying, t.copiedFrom = true, t.copied
	case !moved && t.copying && work.PendingSets == 0:
		events = append(events, Notice("RepairFinished",
			"copying has ended; blocks copied: %d", work.CopiedBlocks-t.copiedFrom))
		t.copying = false
	}
	t.copied = work.CopiedBlocks
	return events
}
