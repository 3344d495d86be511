package leader

import (
	"sync"
	"time"

	"github.com/flatdfs/flatdfs/internal/retry"
)

// spaceLag is how long etcd's figures may take to show a compaction.
const spaceLag = time.Second

// compactor frees the old values in etcd. A page that is written again takes its room twice until
// then, and one checkpoint may write every page. So a checkpoint waits for compactions on its way.
type compactor struct {
	running sync.WaitGroup

	mu       sync.Mutex
	busy     bool
	wanted   int64                             // the revision to compact to
	written  int64                             // bytes of pages since the start of the term
	covered  int64                             // what written was at that revision
	freed    int64                             // what written was at the revision of the last compaction that has ended
	began    bool                              // a compaction has ended in this term, so that no old values are left of the one before
	previous struct{ revision, written int64 } // at the end of the last checkpoint

	lastGarbage int64 // when the last compaction ended
	endedAt     time.Time
}

// garbage estimates how much of the use that etcd reports is old pages.
func (c *compactor) garbage() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.endedAt) < spaceLag {
		return max(c.lastGarbage, c.written-c.freed)
	}
	return c.written - c.freed
}

// garbageLimit is a third of the room under the ceiling, since etcd's own overhead can double a page.
func (t *Term) garbageLimit() int64 {
	space := t.etcdSpace()
	room := min(percentOfQuota(space, ceilingPercent)-space.UsedBytes, t.fileRoom())
	return max(room/3, space.QuotaBytes/128)
}

// pageRoom returns how many bytes of pages may be written now. Only the commit loop calls it.
func (t *Term) pageRoom() int64 {
	limit, c := t.garbageLimit(), &t.compactor
	c.mu.Lock()
	defer c.mu.Unlock()
	room := limit - (c.written - c.freed)
	if !c.began && t.etcdIsOver(crowdedPercent) {
		room = 0
	}
	// Starting early keeps etcd's file small, and leaves the rest of the room for a compaction that is slow.
	if limit-room > min(limit/2, t.cfg.EtcdSpace().QuotaBytes/32) && !c.busy {
		t.compact(t.journal.Revision(), c.written)
	}
	if room > 0 && !t.pageThrottle.allows() {
		room = 0
	}
	return room
}

// wrotePages is for after each step of a checkpoint. Only the commit loop calls it.
func (t *Term) wrotePages(bytes int64, endsCheckpoint bool) {
	t.pageThrottle.charge(int(bytes))
	c := &t.compactor
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.written += bytes; !endsCheckpoint {
		return
	}
	// Staying one checkpoint behind leaves a standby time to catch up.
	target := c.previous
	if c.previous.revision, c.previous.written = t.journal.Revision(), c.written; t.etcdIsOver(crowdedPercent) {
		target = c.previous
	}
	if target.revision > c.wanted {
		t.compact(target.revision, target.written)
	}
}

// compact asks for a compaction, after the one under way. Call it under the compactor's lock.
func (t *Term) compact(revision, written int64) {
	c := &t.compactor
	if c.wanted, c.covered = revision, written; !c.busy {
		c.busy = true
		c.running.Go(t.compactLoop)
	}
}

func (t *Term) compactLoop() {
	c := &t.compactor
	c.mu.Lock()
	defer c.mu.Unlock()
	for done, warned := int64(-1), false; done < c.wanted && t.ctx.Err() == nil; {
		revision, covered := c.wanted, c.covered
		c.mu.Unlock()
		err := t.journal.Compact(t.ctx, revision)
		if err != nil && retry.Sleep(t.ctx, time.Second) == nil && !warned {
			t.cfg.Log.Warn("cannot compact etcd; retrying", "error", err)
			warned = true
		}
		c.mu.Lock()
		if err == nil {
			c.lastGarbage, c.endedAt = c.written-c.freed, time.Now()
			done, c.freed, c.began = revision, covered, true
		}
	}
	c.busy = false
}
