package leader

import (
	"sync/atomic"
	"syscall"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/master/internal/etcdconn"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// A full etcd refuses even leases, so no leader could be elected. Three things keep it from
// filling up: calls that need room are refused early, the compactor bounds the old values that
// a checkpoint leaves behind, and throttles bound how fast the log and the file grow.
//
// These are percentages of etcd's quota.
const (
	// From crowdedPercent on, compaction stays no checkpoint behind.
	crowdedPercent = 50
	// fullPercent, of what is in use without old values, ends creates and writes.
	fullPercent = 70
	// overfullPercent also ends renames and changes of attributes, which can make a row longer.
	overfullPercent = 80
	// ceilingPercent is the most that should ever be in use.
	ceilingPercent = 88
	// fileCeilingPercent is the same for the file, with its free pages.
	fileCeilingPercent = 95
)

// deleteSessions is how many clients an overfull etcd still takes, so that files can be removed.
const deleteSessions = 64

func percentOfQuota(space etcdconn.Space, percent int64) int64 {
	return space.QuotaBytes * percent / 100
}

// etcdSpace leaves out of the use what the next compaction will free.
func (t *Term) etcdSpace() etcdconn.Space {
	space := t.cfg.EtcdSpace()
	if space.UsedBytes > percentOfQuota(space, crowdedPercent) {
		space.UsedBytes = max(space.UsedBytes-t.compactor.garbage(), percentOfQuota(space, crowdedPercent))
	}
	return space
}

func (t *Term) etcdIsOver(percent int64) bool {
	space := t.cfg.EtcdSpace()
	return space.UsedBytes > percentOfQuota(space, percent)
}

// growthMemory is long enough for all members to defragment the largest database.
const growthMemory = 5 * time.Minute

// fileGrowth remembers when etcd's file last grew.
type fileGrowth struct {
	bytes atomic.Int64
	until atomic.Pointer[time.Time]
}

// fileRoom is how much etcd's file may still grow. A value that fits none of the free pages makes it
// grow however many there are, until etcd is defragmented. A large file that does not grow is no danger.
func (t *Term) fileRoom() int64 {
	space, g := t.cfg.EtcdSpace(), &t.etcdFile
	if before := g.bytes.Load(); before != space.FileBytes && g.bytes.CompareAndSwap(before, space.FileBytes) && before != 0 {
		g.until.Store(new(time.Now().Add(growthMemory)))
	}
	taken := space.FileBytes
	if until := g.until.Load(); taken > percentOfQuota(space, ceilingPercent) && (until == nil || time.Now().After(*until)) {
		taken = max(space.UsedBytes, percentOfQuota(space, ceilingPercent))
	}
	return percentOfQuota(space, fileCeilingPercent) - taken
}

func (t *Term) logRoom() int64 {
	space := t.cfg.EtcdSpace()
	return min(percentOfQuota(space, ceilingPercent)-space.UsedBytes, t.fileRoom())
}

// checkEtcdRoom fails if more than that part of the quota is in use.
func (t *Term) checkEtcdRoom(percent int64) error {
	switch space := t.etcdSpace(); {
	case space.NoRoom != "":
		return fserr.New(syscall.ENOSPC, "%s", space.NoRoom)
	case space.UsedBytes > percentOfQuota(space, percent):
		return fserr.New(syscall.ENOSPC, "etcd, which holds the names, has used %s of its quota of %s; remove files, or raise the quota",
			humanize.IBytes(uint64(space.UsedBytes)), humanize.IBytes(uint64(space.QuotaBytes)))
	}
	return nil
}

// checkRoomFor never refuses what removing files takes.
func (t *Term) checkRoomFor(r *wire.Request) error {
	switch op := r.Op.(type) {
	case *wire.Request_Commit:
		if op.Commit.Inode == 0 || len(op.Commit.Extents) > 0 || op.Commit.Draft != 0 {
			return t.checkEtcdRoom(fullPercent)
		}
	case *wire.Request_Stage, *wire.Request_Mkdir, *wire.Request_Symlink:
		return t.checkEtcdRoom(fullPercent)
	case *wire.Request_Rename, *wire.Request_SetAttr, *wire.Request_OpenGrant:
		return t.checkEtcdRoom(overfullPercent)
	case *wire.Request_OpenSession:
		if t.state.SessionCount() >= deleteSessions {
			return t.checkEtcdRoom(overfullPercent)
		}
	}
	return nil
}
