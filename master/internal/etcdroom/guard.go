// Package etcdroom keeps the leader from filling etcd. A full etcd refuses even leases, so no leader
// could be elected to make room again. There are three defences:
//
//   - Calls that need room are refused well before the quota is reached.
//   - A checkpoint compacts etcd as it goes, which bounds the old values that it leaves behind.
//   - Throttles bound how fast the log and the database file grow, since etcd's figures arrive late.
package etcdroom

import (
	"cmp"
	"context"
	"log/slog"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/master/internal/etcdconn"
)

// These are percentages of etcd's quota.
const (
	// Up to emptiedPercent, the size of the database file is no reason to refuse anything.
	emptiedPercent = 25
	// From crowdedPercent on, compaction no longer stays one checkpoint behind.
	crowdedPercent = 50
	// From fullPercent on, not counting old values, creates and writes are refused.
	fullPercent = 70
	// From overfullPercent on, so are renames and changes of attributes, which can make a row longer.
	overfullPercent = 80
	// ceilingPercent is the most that should ever be in use.
	ceilingPercent = 88
	// These are fullPercent and ceilingPercent for the database file, with its free pages.
	fileFullPercent, fileCeilingPercent = 90, 95
)

const (
	// longHold is how long changes may wait for a checkpoint before that counts as trouble.
	longHold = 2 * time.Second
	// A file counts as growing for long enough that all members can defragment it: growthMemory, and more for each GiB.
	growthMemory, growthMemoryPerGiB = 15 * time.Second, time.Minute
	// defragPatience is longer than the built-in etcd takes to notice that it should defragment.
	defragPatience = 5 * time.Second
)

// Journal is the part of the journal's writer that compaction needs.
type Journal interface {
	Revision() int64
	Compact(ctx context.Context, revision int64) error
}

// Guard is safe for concurrent use, except where a method says otherwise.
type Guard struct {
	// LogThrottle paces the changes, which become records of the log.
	LogThrottle *Throttle

	reported  func() etcdconn.Space
	journal   Journal
	pages     *Throttle
	compactor compactor
	// fileBytes is the size of etcd's file at the last look. After it has changed, it counts as growing for a while.
	fileBytes     atomic.Int64
	growingUntil  atomic.Pointer[time.Time]
	fileFullSince atomic.Pointer[time.Time]
}

// New takes a function that returns etcd's latest figures without waiting. Compactions end with ctx.
func New(ctx context.Context, reported func() etcdconn.Space, journal Journal, log *slog.Logger) *Guard {
	g := &Guard{reported: reported, journal: journal, compactor: compactor{ctx: ctx, journal: journal, log: log}}
	g.LogThrottle, g.pages = newThrottle(g.logRoom, logFillTime), newThrottle(g.fileRoom, pageFillTime)
	return g
}

// Wait returns once no compaction is under way.
func (g *Guard) Wait() { g.compactor.running.Wait() }

func percentOfQuota(space etcdconn.Space, percent int64) int64 {
	return space.QuotaBytes * percent / 100
}

// Limit returns the use from which no files can be created.
func Limit(space etcdconn.Space) int64 { return percentOfQuota(space, fullPercent) }

// Space returns how full etcd is, not counting what the next compaction will free.
func (g *Guard) Space() etcdconn.Space {
	space := g.reported()
	if crowded := percentOfQuota(space, crowdedPercent); space.UsedBytes > crowded {
		space.UsedBytes = max(space.UsedBytes-g.compactor.garbage(), crowded)
	}
	return space
}

// QuotaBytes returns etcd's quota.
func (g *Guard) QuotaBytes() int64 { return g.reported().QuotaBytes }

// IsFull reports whether etcd is past the Limit, old values included.
func (g *Guard) IsFull() bool { return g.isOver(fullPercent) }

func (g *Guard) isOver(percent int64) bool {
	space := g.reported()
	return space.UsedBytes > percentOfQuota(space, percent)
}

// fileRoom is how much etcd's file may still grow. A value that fits none of the free pages makes the file
// grow however many there are, until etcd is defragmented. A large file that has stopped growing is no
// danger, so its free pages then count as room.
func (g *Guard) fileRoom() int64 {
	space := g.reported()
	before := g.fileBytes.Load()
	if before != space.FileBytes && g.fileBytes.CompareAndSwap(before, space.FileBytes) && before != 0 {
		memory := growthMemory + time.Duration(float64(growthMemoryPerGiB)*float64(space.FileBytes)/(1<<30))
		g.growingUntil.Store(new(time.Now().Add(memory)))
	}
	taken, ceiling := space.FileBytes, percentOfQuota(space, ceilingPercent)
	if until := g.growingUntil.Load(); taken > ceiling && (until == nil || time.Now().After(*until)) {
		taken = max(space.UsedBytes, ceiling)
	}
	return percentOfQuota(space, fileCeilingPercent) - taken
}

func (g *Guard) logRoom() int64 {
	space := g.reported()
	return min(percentOfQuota(space, ceilingPercent)-space.UsedBytes, g.fileRoom())
}

// LogShare returns how many bytes of log may pile up at the start of a checkpoint.
func (g *Guard) LogShare() int64 { return max(g.logRoom()/8, g.QuotaBytes()/128) }

// CheckNewRows fails with ENOSPC if there is no room for more files or extents.
func (g *Guard) CheckNewRows() error { return cmp.Or(g.check(fullPercent), g.checkFile()) }

// checkFile fails once etcd's file has been near the quota for longer than a defragmentation takes
// to begin. Without one the throttles would come to a crawl, and callers would time out unexplained.
// Once most names are removed, new ones fit the free pages, so removing is a remedy here too.
func (g *Guard) checkFile() error {
	space := g.reported()
	emptied := space.UsedBytes <= percentOfQuota(space, emptiedPercent)
	if emptied || g.fileRoom() >= percentOfQuota(space, fileCeilingPercent-fileFullPercent) {
		if g.fileFullSince.Load() != nil {
			g.fileFullSince.Store(nil)
		}
		return nil
	}
	since := g.fileFullSince.Load()
	if since == nil {
		g.fileFullSince.Store(new(time.Now()))
	} else if time.Since(*since) > defragPatience {
		return fserr.New(syscall.ENOSPC,
			"the file of etcd, which holds the names, has grown to %s of its quota of %s; "+
				"remove files, defragment etcd (which needs room for a copy), or raise the quota",
			humanize.IBytes(uint64(space.FileBytes)), humanize.IBytes(uint64(space.QuotaBytes)))
	}
	return nil
}

// CheckLongerRows fails with ENOSPC if there is no room even for a longer name.
func (g *Guard) CheckLongerRows() error { return g.check(overfullPercent) }

// HasRoomForAccepted reports whether the changes that mounts have accepted under leases can still be taken.
func (g *Guard) HasRoomForAccepted() bool { return !g.isOver(overfullPercent) }

func (g *Guard) check(percent int64) error {
	switch space := g.Space(); {
	case space.NoRoom != "":
		return fserr.New(syscall.ENOSPC, "%s", space.NoRoom)
	case space.UsedBytes > percentOfQuota(space, percent):
		return fserr.New(syscall.ENOSPC,
			"etcd, which holds the names, has used %s of its quota of %s; remove files, or raise the quota",
			humanize.IBytes(uint64(space.UsedBytes)), humanize.IBytes(uint64(space.QuotaBytes)))
	}
	return nil
}

// CheckHold fails while all changes have been held back for long.
func (g *Guard) CheckHold() error {
	if waited := g.LogThrottle.heldFor(); waited > longHold {
		return fserr.New(fserr.ErrUnavailable,
			"changes have waited %v for etcd to compact its history; look at etcd's disk and log, or raise its quota",
			waited.Round(time.Second))
	}
	return nil
}
