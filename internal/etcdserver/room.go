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

// etcd ends the process when a write fails, and another program can fill the file system at any moment.
// So etcd writes only into space that was allocated ahead. As that runs out, the member takes these steps:
//
//  1. It tells the masters, which refuse creates. Reads and deletes go on.
//  2. It refuses large writes, and then all. Reads go on.
//  3. It stops until there is room. A follower comes to this, since it cannot refuse its leader.
const (
	// dbReserve is allocated beyond the end of the database.
	dbReserve = 32 << 20
	// keepFree is not taken for reserves. The file system counts as full with half of it left.
	keepFree = 2 << 20

	// What must be left of the reserves for a member to run.
	loneFloor     = 1 << 20
	followerFloor = 6 << 20
	// What must be left above that after a small write, such as an election's, and after a large one.
	smallWriteMargin = 1 << 20
	largeWriteMargin = 3 << 20
	// With less than this above the floor, writes are about to be refused.
	lowMargin = 8 << 20
	// A follower that starts has some catching up to do.
	followerStartFloor = 24 << 20
	smallWriteBytes    = 16 << 10

	// With less than this free, the member looks more often, and keeps no segment that it can do without.
	tightBytes    = 512 << 20
	roomInterval  = 250 * time.Millisecond
	tightInterval = 50 * time.Millisecond
	// remedyInterval spaces the compactions and snapshots that are meant to make room.
	remedyInterval = 2 * time.Second
	// settleTime keeps a database that hovers at its limit from filling the log.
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
	// capacity is what masters are told for the quota: less than the setting if the file system cannot hold that.
	capacity int64
	hasNext  bool // segment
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
	// covered is what the reserves held at the last commit, less the writes admitted since.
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
	// Names may take 40 % of that: deletes can nearly double the database, and it shrinks only by being copied.
	r.full = used > possible/5*2 || r.free < keepFree/2 || k.isLow(r.reserved())
	// Masters hurry to free what was deleted from 70 % of the quota on, so make that the same point.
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

// take counts anew if it is given the room after a commit.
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

// noRoom returns the words for a full file system, or "".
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

// run returns nil when ctx ends, and an error when the member must stop for lack of room.
func (k *roomKeeper) run(ctx context.Context, restart func(error)) error {
	fullAt, couldAllocateSince, hasSpare := time.Time{}, time.Now(), false
	for {
		r := k.refill()
		if r.reserved() < k.cfg.runFloor() {
			k.cfg.Log.Warn("etcd stops for lack of room", "wal_bytes", r.wal, "database_bytes", r.dbAhead, "free_bytes", r.free, "segments", r.segments)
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
		// A next segment is also missing for a moment after etcd has begun to use one.
		if r.hasNext || r.free < wal.SegmentSizeBytes && !hasSpare || !k.log.segmentFailed.Load() && r.wal > wal.SegmentSizeBytes/2 {
			couldAllocateSince = time.Now()
		} else if time.Since(couldAllocateSince) > time.Second {
			// Without the spare, another program could take the room during the restart, and reads would stop too.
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

// makeRoom frees what a master whose writes are refused cannot.
func (k *roomKeeper) makeRoom(ctx context.Context) {
	const snapFileBytes, snapshotTries = 64 << 10, 3
	compacted, segments, tries := int64(0), 0, 0
	for retry.Sleep(ctx, remedyInterval) == nil {
		r := k.last.Load()
		attempt, cancel := context.WithTimeout(ctx, 5*remedyInterval)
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
			k.hastenSnapshot(attempt)
		}
		cancel()
	}
}

// hastenSnapshot makes old segments needless. etcd takes a snapshot after a number of entries, however
// large, and its ForceSnapshot is not safe for concurrent use. So this logs entries that change nothing.
func (k *roomKeeper) hastenSnapshot(ctx context.Context) {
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
