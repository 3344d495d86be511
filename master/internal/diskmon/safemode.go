package diskmon

import "time"

// startupTime is how long chunkservers may need to find a new leader.
const startupTime = 2 * time.Second

// ResetSilence is for a leader that was frozen or cut off. The disks' silence
// during that time says nothing about them, so the waiting begins anew.
func (m *Monitor) ResetSilence() { m.listeningSince = m.cfg.Now() }

// JustStarted reports whether chunkservers may still be looking for this leader, new ones included.
func (m *Monitor) JustStarted() bool { return m.since(m.listeningSince) < startupTime }

// SafeMode is true while a new leader waits for the disks that it knows from the log. It ends when all
// of them are up, or after startupTime. Until then a silent disk may well be serving, so the leader
// plans no repair, gives no status, and grants no writes with fewer copies than usual.
func (m *Monitor) SafeMode() bool {
	if m.JustStarted() {
		for d := range m.state.Disks() {
			if !m.Up(d.ID) {
				return true
			}
		}
	}
	return false
}

// AwaitsMarks reports whether a disk has yet to tell a new leader which block IDs
// it has seen. If etcd was restored, that keeps those IDs from being granted again.
func (m *Monitor) AwaitsMarks() bool {
	if m.JustStarted() {
		for d := range m.state.Disks() {
			if m.disks[d.ID] == nil {
				return true
			}
		}
	}
	return false
}
