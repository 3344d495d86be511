// Package diskmon tracks the state of every disk: whether it is healthy, leaving, away or gone. That is
// not in the log, so each leader learns it from heartbeats. The package also decides which chunkserver
// owns a disk, and that it does write to the log.
//
// A Monitor is a state machine. It does no I/O and takes no lock: the leader feeds it events
// under its own lock, and carries out what comes back after releasing it.
package diskmon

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
	// DownAfter is how long a disk may go unreported before it counts as down.
	DownAfter = 3 * time.Second
	// TickInterval is how often the leader calls Tick.
	TickInterval = time.Second
	// restartPatience multiplies the wait before repair, for a server that the platform is seen to be starting.
	restartPatience = 6
)

// Config holds the settings of a Monitor.
type Config struct {
	// RepairAfter is how long a disk may be down before it counts as gone.
	RepairAfter time.Duration
	Platform    platform.View
	Now         func() time.Time
	// AfterRestore says that this term is the first since etcd was restored.
	AfterRestore bool
}

// Monitor is the state of all disks.
type Monitor struct {
	cfg   Config
	state *namespace.State
	disks map[ident.Disk]*disk // those that have reported in this term
	// replaced disks will not return: their server has a new disk instead, or their volume is gone.
	replaced map[ident.Disk]bool
	claims   claims
	// listeningSince is when chunkservers could last begin to report to this leader.
	listeningSince time.Time
	// shutDownAt is when the platform last meant all chunkservers to be down.
	shutDownAt time.Time
}

type disk struct {
	report  *wire.DiskReport
	heardAt time.Time
	left    bool // its server said that it stops
	// outdated means that it started without blocks that it should have, and that repair has not made them up.
	outdated bool
}

// New returns a Monitor that has heard from no disk yet.
func New(cfg Config, state *namespace.State) *Monitor {
	m := &Monitor{
		cfg: cfg, state: state, listeningSince: cfg.Now(),
		disks: map[ident.Disk]*disk{}, replaced: map[ident.Disk]bool{},
	}
	m.claims = claims{monitor: m, all: map[claimKey]*claim{}}
	return m
}

func (m *Monitor) since(t time.Time) time.Duration { return m.cfg.Now().Sub(t) }

// Up reports whether a disk is serving. One that has failed is up for as long as it can be read.
func (m *Monitor) Up(id ident.Disk) bool {
	d := m.disks[id]
	return d != nil && !d.left && m.since(d.heardAt) < DownAfter
}

// Report returns what a disk last said of itself, or nil if it has not reported in this term.
func (m *Monitor) Report(id ident.Disk) *wire.DiskReport {
	if d := m.disks[id]; d != nil {
		return d.report
	}
	return nil
}

// Failed reports whether a disk last said that it takes no writes.
func (m *Monitor) Failed(id ident.Disk) bool { return m.Report(id).GetFailure() != "" }

// Outdated reports whether a disk came back without some of its blocks, as an older copy of it would.
func (m *Monitor) Outdated(id ident.Disk) bool { return m.disks[id] != nil && m.disks[id].outdated }

// Replaced reports whether a disk is known never to return.
func (m *Monitor) Replaced(id ident.Disk) bool { return m.replaced[id] }

// Reporting returns how many disks have reported in this term.
func (m *Monitor) Reporting() int { return len(m.disks) }

// Health tells what a disk is good for.
func (m *Monitor) Health(id ident.Disk) placement.Health {
	d, _ := m.state.Disk(id)
	return m.health(d)
}

func (m *Monitor) health(d namespace.Disk) placement.Health {
	switch up := m.Up(d.ID); {
	case up && (d.Draining || m.Failed(d.ID)):
		return placement.Leaving
	case up:
		return placement.Healthy
	case !d.Draining && !m.replaced[d.ID] && m.isAwaited(d):
		return placement.Away
	default:
		return placement.Gone
	}
}

// Members describes every disk in the log for placement.
func (m *Monitor) Members() (members []placement.Member) {
	for d := range m.state.Disks() {
		member := placement.Member{
			Disk: placement.Disk{ID: d.ID, Server: d.Server, Node: d.Node, Zone: d.Zone}, Health: m.health(d),
		}
		if r := m.Report(d.ID); member.Health == placement.Healthy {
			member.CapacityBytes, member.FreeBytes = r.CapacityBytes, r.CapacityBytes-r.UsedBytes+r.ReclaimableBytes
			member.ReadyBytes = max(r.CapacityBytes-r.UsedBytes-r.GapBytes, 0)
		}
		members = append(members, member)
	}
	return members
}

// Topology returns the disks, and the replica sets that hold blocks, for placement.
func (m *Monitor) Topology() ([]placement.Member, []placement.Set) {
	sets := make([]placement.Set, 0, m.state.SetCount())
	for set := range m.state.Sets() {
		if usage := m.state.Usage(set.ID); usage.Blocks > 0 {
			sets = append(sets, placement.Set{ID: set.ID, Disks: set.Disks, Bytes: usage.OnDisk()})
		}
	}
	return m.Members(), sets
}

// isAwaited reports whether a disk that is down may still just be restarting.
func (m *Monitor) isAwaited(d namespace.Disk) bool {
	down := min(m.downFor(d.ID), m.since(m.shutDownAt)) - DownAfter
	if down < m.cfg.RepairAfter {
		return true
	}
	return down/restartPatience < m.cfg.RepairAfter && m.cfg.Platform.Intent(d.Server, d.Device) == platform.Restarting
}

// downFor counts only the time in which the disk could have reached this leader.
func (m *Monitor) downFor(id ident.Disk) time.Duration {
	if d := m.disks[id]; d != nil && d.heardAt.After(m.listeningSince) {
		return m.since(d.heardAt)
	}
	return m.since(m.listeningSince)
}

// Tick forgets stale claims. It also stops calling a disk outdated once
// repair is no longer in doubt about any of the sets that the disk belongs to.
func (m *Monitor) Tick(inDoubt func(ident.Set) bool) {
	m.claims.forgetSilent()
	for id, d := range m.disks {
		d.outdated = d.outdated && slices.ContainsFunc(expected(m.state, id).sets, inDoubt)
	}
}

// FollowPlatform keeps waiting for disks while the whole cluster is
// shut down on purpose, and stops waiting for those whose volume is gone.
func (m *Monitor) FollowPlatform() {
	for d := range m.state.Disks() {
		switch intent := m.cfg.Platform.Intent(d.Server, d.Device); {
		case intent == platform.ShutDown:
			m.shutDownAt = m.cfg.Now()
		case intent == platform.VolumeGone && !m.Up(d.ID):
			m.replaced[d.ID] = true
		}
	}
}
