// Package notice defines what a built-in etcd member tells masters and peers about its own state.
//
// Notices travel in the Errors field of etcd's status reply, where etcd also lists its alarms. So they need
// no write, which a full etcd would refuse, and they disappear when the member stops.
package notice

import (
	"strings"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
)

// Do not change these texts: members and masters of different releases must understand each other.
const (
	turnText     = "flatdfs: has the turn"
	pausingText  = "flatdfs: pausing"
	noRoomPrefix = "flatdfs: no room: "
)

// Set holds the notices of one member. A stock etcd gives only SpaceAlarm.
type Set struct {
	// SpaceAlarm means that etcd refuses puts and new leases, since some member has reached its quota.
	SpaceAlarm bool
	// Turn means that the member holds, or is asking for, the turn: the right to be the one member that
	// pauses for a defragmentation or a restart.
	Turn bool
	// Pausing asks clients to use another member for now.
	Pausing bool
	// NoRoom, if not empty, says that the member's file system is full, and what to do about that.
	NoRoom string
}

// Read returns the notices in a status, which may be nil.
func Read(status *etcdserverpb.StatusResponse) (s Set) {
	for _, text := range status.GetErrors() {
		switch {
		case text == turnText:
			s.Turn = true
		case text == pausingText:
			s.Pausing = true
		case strings.HasPrefix(text, noRoomPrefix):
			s.NoRoom = strings.TrimPrefix(text, noRoomPrefix)
		case strings.Contains(text, etcdserverpb.AlarmType_NOSPACE.String()):
			s.SpaceAlarm = true
		}
	}
	return s
}

// AddTo puts the notices into a status, except for the alarm, which etcd lists itself.
func (s Set) AddTo(status *etcdserverpb.StatusResponse) {
	if s.Turn {
		status.Errors = append(status.Errors, turnText)
	}
	if s.Pausing {
		// Also report no leader. Older masters do not understand notices, but they avoid a member without a leader.
		status.Errors, status.Leader = append(status.Errors, pausingText), 0
	}
	if s.NoRoom != "" {
		status.Errors = append(status.Errors, noRoomPrefix+s.NoRoom)
	}
}
