package etcdconn

import (
	"cmp"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
)

// defaultQuota is that of a stock etcd that was not given one.
const defaultQuota = 2 << 30

// Space is how full etcd is.
type Space struct {
	UsedBytes, QuotaBytes int64
	// FileBytes is the largest of the members' databases, free pages included. The quota applies to that.
	FileBytes int64
	// QuotaIsGuess means that etcd reports no quota and none is configured, so QuotaBytes is etcd's default.
	QuotaIsGuess bool
	// NoRoom, if not empty, means that etcd cannot take more data, whatever UsedBytes says: its file system
	// is full, or its NOSPACE alarm is raised. The text gives the reason and the remedy.
	NoRoom string
}

// Space returns how full etcd was a moment ago.
func (c *Conn) Space() Space { return *c.space.Load() }

// spaceIn takes the smaller of the quota that etcd reports and the one in the settings. The status may be nil.
func (cfg Config) spaceIn(status *etcdserverpb.StatusResponse) Space {
	quota := cfg.QuotaBytes
	if reported := status.GetDbSizeQuota(); reported > 0 && (quota == 0 || reported < quota) {
		quota = reported
	}
	return Space{UsedBytes: status.GetDbSizeInUse(), QuotaBytes: cmp.Or(quota, defaultQuota), QuotaIsGuess: quota == 0}
}

// noRoom computes Space.NoRoom. The caller must hold c.mu. A member with a full file system is no worse than
// one that is down, so it stops no writes while a majority of the members has room.
func (c *Conn) noRoom() string {
	full, withRoom := "", 0
	for _, m := range c.members {
		if m.notices.NoRoom != "" {
			full = "etcd at " + m.address + ": " + m.notices.NoRoom
		} else if m.status != nil || m.notices.Pausing {
			withRoom++
		}
	}
	switch {
	case full != "" && withRoom <= len(c.members)/2:
		return full
	case c.current.notices.SpaceAlarm:
		return cmp.Or(c.obstacle,
			"etcd, which holds the names, has reached its quota and is being compacted; try again soon")
	default:
		return ""
	}
}
