package diskmon

import "github.com/flatdfs/flatdfs/internal/ident"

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
