package etcdserver

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/server/v3/embed"
	"go.etcd.io/etcd/server/v3/etcdserver"
	"go.etcd.io/etcd/server/v3/storage/datadir"
	"go.etcd.io/etcd/server/v3/storage/wal"

	"github.com/flatdfs/flatdfs/internal/retry"
)

// etcd ends the process when a write fails, and another program can fill the file system at any moment. So
// etcd is only allowed to write into space that was preallocated, called the reserves: one for the WAL, and
// one beyond the end of the database. As the reserves run out, the member takes these steps:
//
//  1. It tells the masters, which refuse creates. Reads and deletes go on.
//  2. It refuses large writes, and then all. Reads go on.
//  3. It stops until there is room. This happens to followers, which cannot refuse their leader's writes.
const (
	// dbReserve is allocated beyond the end of the database.
	dbReserve = 32 << 20
	// keepFree is the free space that the reserves never take. The file system counts as full below half of it.
	keepFree = 2 << 20

	// The floor is how much must be left of the reserves for a member to keep running, without and with peers.
	loneFloor     = 1 << 20
	followerFloor = 6 << 20
	// A write is admitted only if it leaves this much above the floor. Small writes, such as those of the
	// masters' election, may go further down than large ones.
	smallWriteMargin = 1 << 20
	largeWriteMargin = 3 << 20
	// With less than lowMargin above the floor, the member reports that it is full, since writes will soon be
	// refused.
	lowMargin = 8 << 20
	// A member with peers needs more than its floor to start, since it has to catch up.
	followerStartFloor = 24 << 20
	smallWriteBytes    = 16 << 10

	// With less than tightBytes free, the member checks its space at tightInterval, and deletes every WAL
	// segment that it no longer needs.
	tightBytes    = 512 << 20
	roomInterval  = 250 * time.Millisecond
	tightInterval = 50 * time.Millisecond
	// makeRoomInterval spaces the compactions and snapshots that are meant to make room.
	makeRoomInterval = 2 * time.Second
	// settleTime is how long there must be room before the member logs so. It keeps a database that hovers at
	// its limit from flooding the log.
	settleTime = 5 * time.Second
)

var (
	errOutOfRoom = errors.New("the reserves are used up")
	// errSegmentsStopped asks for a restart, since etcd never tries again by itself.
	errSegmentsStopped = errors.New("etcd prepares no more segments of its WAL")
)

// room is what a member had left at one moment, in bytes.
type room struct {
	free int64 // in the file system
	// wal and dbAhead are reserved: for the log, and beyond the end of the database.
	wal, dbAhead int64
	// capacity is the quota that is reported to masters. It is below the configured one if the file system
	// cannot hold that.
	capacity int64
	hasNext  bool // the next WAL segment is preallocated
	segments int
	full     bool
}

func (r *room) reserved() int64 { return min(r.wal, r.dbAhead) }

// roomKeeper keeps the reserves of a running member filled, and admits the writes that they cover.
type roomKeeper struct {
	cfg    Config
	server *etcdserver.EtcdServer
	log    *etcdLog
	last   atomic.Pointer[room]

	mu  sync.Mutex
	wal *walFolder
	// covered is how much of the reserves is certain to be left: what they held at the last commit of the
	// database, minus the writes admitted since.
	covered int64
}

func newRoomKeeper(cfg Config, server *etcdserver.EtcdServer, log *etcdLog) *roomKeeper {
	k := &roomKeeper{cfg: cfg, server: server, log: log, wal: newWALFolder(cfg.Dir)}
	k.refill()
	return k
}

// refill tops the reserves up, the WAL's first, and returns the room that results.
func (k *roomKeeper) refill() *room {
	backend := k.server.Backend() // waits for a defragmentation
	k.mu.Lock()
	defer k.mu.Unlock()
	keep := embed.DefaultMaxWALs
	if freeBytes(k.cfg.Dir) < tightBytes {
		keep = 1
	}
	k.wal.purge(keep, k.server.AppliedIndex())
	next, leave := k.wal.next(), int64(keepFree)
	if k.log.segmentFailed.Load() {
		next = ""
		k.wal.dropPartial()
	}
	r := &room{hasNext: next != "", wal: k.wal.room(next != ""), segments: len(k.wal.segments())}
	if r.hasNext {
		reserve(next, wal.SegmentSizeBytes+overshoot, keepFree)
	} else {
		leave += wal.SegmentSizeBytes
	}
	size, used := backend.Size(), backend.SizeInUse()
	held := reserveDB(k.cfg.Dir, size, leave)
	r.free, r.dbAhead = freeBytes(k.cfg.Dir), held-size

	// The WAL needs a third segment for a moment whenever it begins a new one, and gives older ones back.
	spare := r.free + int64(r.segments-2)*wal.SegmentSizeBytes
	if !r.hasNext {
		spare -= wal.SegmentSizeBytes
	}
	possible := max(held+max(spare, 0)-k.cfg.runFloor()-largeWriteMargin, size)
	// Report full once live data takes 40 % of the possible size. Deleting files can nearly double the
	// database for a while, and shrinking it needs room for a copy.
	r.full = used > possible/5*2 || r.free < keepFree/2 || k.isLow(r.reserved())
	// Masters speed up freeing deleted data at 70 % of the quota. Report a quota of 4/7 of the possible size,
	// so that they do so at the same 40 %.
	r.capacity = min(max(possible/7*4, used/3*4), possible, k.cfg.QuotaBytes)
	k.covered = min(k.covered, r.reserved())
	k.last.Store(r)
	return r
}

func (k *roomKeeper) isLow(reserved int64) bool { return reserved < k.cfg.runFloor()+lowMargin }

// reserveDB allocates in steps, so that the file has few extents.
func reserveDB(dir string, size, leave int64) (held int64) {
	const step = 4 << 20
	return reserve(datadir.ToBackendFileName(dir), (size+dbReserve+step-1)/step*step, leave)
}

// admit reports whether the reserves cover a write of that many bytes.
func (k *roomKeeper) admit(bytes int) bool {
	cost := 2*int64(bytes) + 1<<10 // pages are not filled to the brim
	floor := k.cfg.runFloor() + largeWriteMargin
	if bytes <= smallWriteBytes {
		floor = k.cfg.runFloor() + smallWriteMargin
	}
	if k.take(cost, floor, nil) {
		return true
	}
	k.server.Backend().ForceCommit() // the size of the database shows only what was committed
	return k.take(cost, floor, k.refill())
}

// take deducts cost from what the reserves cover, unless that would leave less than floor. If committed is
// not nil, it is a measurement taken just after a commit, and replaces the running estimate.
func (k *roomKeeper) take(cost, floor int64, committed *room) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	if committed != nil {
		k.covered = committed.reserved()
	}
	if k.covered-cost < floor {
		return false
	}
	k.covered -= cost
	return true
}

// noRoom returns the message that says that the file system is full, or "" if it is not.
func (k *roomKeeper) noRoom() string {
	if !k.last.Load().full {
		return ""
	}
	return k.cfg.fullMessage()
}

func (cfg Config) fullMessage() string {
	return fmt.Sprintf("no space is left in the file system that holds %s; make room there, or enlarge it", cfg.Dir)
}

func (cfg Config) runFloor() int64 {
	if cfg.hasPeers() {
		return followerFloor
	}
	return loneFloor
}

// run keeps refilling the reserves. It returns nil when ctx ends, and errOutOfRoom when the member must stop.
func (k *roomKeeper) run(ctx context.Context, restart func(error)) error {
	fullAt, couldAllocateSince, hasSpare := time.Time{}, time.Now(), false
	for {
		r := k.refill()
		if r.reserved() < k.cfg.runFloor() {
			k.cfg.Log.Warn("etcd stops for lack of room",
				"wal_bytes", r.wal, "database_bytes", r.dbAhead, "free_bytes", r.free, "segments", r.segments)
			return errOutOfRoom
		}
		switch {
		case r.full:
			if fullAt.IsZero() {
				k.cfg.Log.Warn("etcd has no room for new files", "reason", k.cfg.fullMessage())
			}
			fullAt = time.Now()
		case !fullAt.IsZero() && time.Since(fullAt) > settleTime:
			k.cfg.Log.Info("etcd has room for new files again")
			fullAt = time.Time{}
		}
		// If etcd has given up preallocating segments and there is room again, it must be restarted. Wait a
		// second before concluding that: the next segment is also missing for a moment after each switch of
		// segments.
		if r.hasNext || r.free < wal.SegmentSizeBytes && !hasSpare ||
			!k.log.segmentFailed.Load() && r.wal > wal.SegmentSizeBytes/2 {
			couldAllocateSince = time.Now()
		} else if time.Since(couldAllocateSince) > time.Second {
			// Reserve a segment's worth of space first. Otherwise another program could take it during the
			// restart, etcd could not start again, and reads would stop too.
			if hasSpare = holdSegment(k.wal.spare); hasSpare {
				restart(errSegmentsStopped)
			}
		}
		interval := roomInterval
		if r.free < tightBytes {
			interval = tightInterval
		}
		if retry.Sleep(ctx, interval) != nil {
			return nil
		}
	}
}

// makeRoom frees space when it is short, by compacting the history and by forcing snapshots that let old WAL
// segments go. A master cannot be relied on for that once its writes are refused.
func (k *roomKeeper) makeRoom(ctx context.Context) {
	const snapFileBytes, snapshotTries = 64 << 10, 3
	compacted, segments, tries := int64(0), 0, 0
	for retry.Sleep(ctx, makeRoomInterval) == nil {
		r := k.last.Load()
		attempt, cancel := context.WithTimeout(ctx, 5*makeRoomInterval)
		if revision := k.server.KV().Rev(); k.isLow(r.dbAhead) && revision != compacted {
			if _, err := k.server.Compact(attempt, &etcdserverpb.CompactionRequest{Revision: revision}); err == nil {
				compacted = revision
			}
		}
		if r.segments != segments {
			segments, tries = r.segments, 0
		}
		if r.segments == 1 || r.free < snapFileBytes || r.free >= tightBytes {
			tries = 0
		} else if tries < snapshotTries && r.wal > k.cfg.runFloor()+smallWriteMargin { // each try takes some WAL
			tries++
			k.forceSnapshot(attempt)
		}
		cancel()
	}
}

// forceSnapshot makes etcd take a snapshot, after which old WAL segments can be deleted. etcd takes one
// after a fixed number of entries, whatever their size, and its ForceSnapshot is not safe for concurrent use.
// So this logs that many entries that change nothing.
func (k *roomKeeper) forceSnapshot(ctx context.Context) {
	const together = 50
	var work sync.WaitGroup
	for range together {
		work.Go(func() {
			for range snapshotEntries/together + 1 {
				_, err := k.server.Alarm(ctx, &etcdserverpb.AlarmRequest{Action: etcdserverpb.AlarmRequest_GET})
				if err != nil {
					return
				}
			}
		})
	}
	work.Wait()
}
