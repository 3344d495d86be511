package diskmon

import (
	"slices"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/platform"
)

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

// ForgetUnneeded removes from the log the disks that are not expected back and that no block needs.
func (m *Monitor) ForgetUnneeded(isNeeded func(ident.Disk) bool) (forgotten []ident.Disk) {
	for d := range m.state.Disks() {
		if m.Up(d.ID) || !m.replaced[d.ID] && !d.Retired && m.isAwaited(d) || isNeeded(d.ID) {
			continue
		}
		m.state.ForgetDisk(d.ID)
		delete(m.disks, d.ID)
		delete(m.replaced, d.ID)
		forgotten = append(forgotten, d.ID)
	}
	if len(forgotten) > 0 {
		m.state.SealSetsOn(forgotten...)
	}
	return forgotten
}
