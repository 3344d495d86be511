package diskmon

import (
	"cmp"
	"slices"
	"strings"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/master/internal/platform"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// MaxLabelLength bounds the bytes of an address, and of the name of a server, node, zone or device.
const MaxLabelLength = 512

// Effects are what a heartbeat means for the rest of the leader.
type Effects struct {
	// Restored says that a disk has just revealed that etcd was restored from a backup.
	Restored bool
	// Refusal, if not nil, says why the server may not serve. None of its disks were then taken note of.
	Refusal *Refusal
	// Checks are orders. Report the outcome of each to Checked.
	Checks []Check

	// CameUp says that a disk has come up or restarted. It may have blocks that repair could not find.
	CameUp bool
	// Reopened disks have restarted or moved, so an earlier inventory may have been of another copy.
	Reopened []ident.Disk
	// Suspect sets may lack a good copy of some block on one of these disks.
	Suspect []ident.Set
}

// Heartbeat takes the report of a chunkserver that belongs to this cluster.
func (m *Monitor) Heartbeat(r *wire.HeartbeatRequest) (e Effects) {
	for _, report := range r.Disks {
		e.Restored = m.state.HearMark(report.Mark) || e.Restored
	}
	m.cfg.AfterRestore = m.cfg.AfterRestore || e.Restored
	if m.claims.judgeAll(r, &e); e.Refusal == nil {
		for _, report := range r.Disks {
			m.hear(r, report, &e)
		}
	}
	return e
}

func (m *Monitor) hear(r *wire.HeartbeatRequest, report *wire.DiskReport, e *Effects) {
	id := ident.Disk(report.Disk)
	row, known := m.state.Disk(id)
	if !known {
		m.noteReplaced(r)
	}
	moved := known && !isOwner(row, r)
	if moved {
		m.state.SealSetsOn(id) // writers with old grants might still reach a copy at the old address
		delete(m.claims.all, claimKey{id, r.Address, ServerName(r)})
	}
	row.ID, row.Zone, row.Device = id, m.zoneOf(r, row), deviceName(report)
	row.Address, row.Server, row.Node = strings.Clone(r.Address), strings.Clone(ServerName(r)), strings.Clone(r.Node)
	m.state.PutDisk(row)

	e.CameUp = e.CameUp || !m.Up(id)
	d := m.disks[id]
	if d == nil {
		d = new(disk)
		m.disks[id] = d
	}
	if moved || r.Starting {
		e.Reopened = append(e.Reopened, id)
	}
	if r.Starting && looksOutdated(m.state, report) {
		d.outdated, e.CameUp = true, true
		e.Suspect = append(e.Suspect, expected(m.state, id).sets...)
	}
	for _, block := range report.Damaged {
		if set, ok := m.state.SetOf(ident.Block(block)); ok {
			e.Suspect = append(e.Suspect, set)
		}
	}
	d.report, d.heardAt, d.left = report, m.cfg.Now(), r.Leaving
	delete(m.replaced, id)
}

// Leave counts a disk as down from now on, although its last heartbeat is recent.
func (m *Monitor) Leave(id ident.Disk) {
	if d := m.disks[id]; d != nil {
		d.left = true
	}
}

// ServerName returns the name under which a chunkserver is known.
func ServerName(r *wire.HeartbeatRequest) string { return cmp.Or(r.Name, r.Address) }

func deviceName(report *wire.DiskReport) string {
	return strings.Clone(strings.ToValidUTF8(report.Device[:min(len(report.Device), MaxLabelLength)], ""))
}

// zoneOf takes the server's own word first, then the platform's. While the
// platform has not answered, a disk that is still on the same node keeps its zone.
func (m *Monitor) zoneOf(r *wire.HeartbeatRequest, before namespace.Disk) string {
	switch zone, known := m.cfg.Platform.Zone(r.Node); {
	case r.Zone != "":
		return strings.Clone(r.Zone)
	case known:
		return zone
	case r.Node != "" && r.Node == before.Node && m.cfg.Platform != platform.View(platform.None{}):
		return before.Zone
	default:
		return ""
	}
}

// noteReplaced is for a server that brings a new disk. A disk that it had before
// and now lacks has been swapped out, so there is no use in waiting for that one.
func (m *Monitor) noteReplaced(r *wire.HeartbeatRequest) {
	for d := range m.state.Disks() {
		isThis := func(report *wire.DiskReport) bool { return ident.Disk(report.Disk) == d.ID }
		if d.Server == ServerName(r) && !slices.ContainsFunc(r.Disks, isThis) {
			m.replaced[d.ID] = true
			m.Leave(d.ID)
		}
	}
}
