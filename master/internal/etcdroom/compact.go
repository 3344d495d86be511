package etcdroom

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/flatdfs/flatdfs/internal/retry"
)

// spaceLag is how long etcd's figures may take to show a compaction.
const spaceLag = time.Second

// compactor frees the old values in etcd. A page that is written again takes its room twice until
// then, and one checkpoint may write every page. So a checkpoint waits for compactions on its way.
type compactor struct {
	ctx     context.Context //nolint:containedctx // the term's lifetime
	journal Journal
	log     *slog.Logger
	running sync.WaitGroup

	mu       sync.Mutex
	busy     bool
	written  int64    // bytes of pages since the start of the term
	wanted   position // to compact to
	freed    int64    // what written was at the position of the last compaction that has ended
	previous position // at the end of the last checkpoint
	// caughtUp is set once a compaction has ended in this term, so that the last leader's old values are gone.
	caughtUp bool

	lastGarbage int64 // when the last compaction ended
	endedAt     time.Time
}

// position is a revision of etcd, with the bytes of pages that had been written by then.
type position struct{ revision, written int64 }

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
func (g *Guard) garbageLimit() int64 {
	space := g.Space()
	room := min(percentOfQuota(space, ceilingPercent)-space.UsedBytes, g.fileRoom())
	return max(room/3, space.QuotaBytes/128)
}

// PageRoom returns how many bytes of pages may be written now, and starts
// a compaction if one is due. Only the goroutine that writes the journal may call it.
func (g *Guard) PageRoom() int64 {
	limit, c := g.garbageLimit(), &g.compactor
	c.mu.Lock()
	defer c.mu.Unlock()
	room := limit - (c.written - c.freed)
	if !c.caughtUp && g.isOver(crowdedPercent) {
		room = 0
	}
	// Starting early keeps etcd's file small, and leaves the rest of the room for a compaction that is slow.
	if limit-room > min(limit/2, g.QuotaBytes()/32) && !c.busy {
		c.request(position{g.journal.Revision(), c.written})
	}
	if room > 0 && !g.pages.Allows() {
		room = 0
	}
	return room
}

// WrotePages follows each step of a checkpoint. Only the goroutine that writes the journal may call it.
func (g *Guard) WrotePages(bytes int64, endsCheckpoint bool) {
	g.pages.Charge(int(bytes))
	c := &g.compactor
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.written += bytes; !endsCheckpoint {
		return
	}
	// While there is room, compact only up to the checkpoint before, which leaves a standby time to catch up.
	target := c.previous
	if c.previous = (position{g.journal.Revision(), c.written}); g.isOver(crowdedPercent) {
		target = c.previous
	}
	if target.revision > c.wanted.revision {
		c.request(target)
	}
}

// request asks for a compaction, after the one under way. Call it with c.mu held.
func (c *compactor) request(to position) {
	if c.wanted = to; !c.busy {
		c.busy = true
		c.running.Go(c.run)
	}
}

func (c *compactor) run() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for done, warned := int64(-1), false; done < c.wanted.revision && c.ctx.Err() == nil; {
		to := c.wanted
		c.mu.Unlock()
		err := c.journal.Compact(c.ctx, to.revision)
		if err != nil && retry.Sleep(c.ctx, time.Second) == nil && !warned {
			c.log.Warn("cannot compact etcd; retrying", "error", err)
			warned = true
		}
		c.mu.Lock()
		if err == nil {
			c.lastGarbage, c.endedAt = c.written-c.freed, time.Now()
			done, c.freed, c.caughtUp = to.revision, to.written, true
		}
	}
	c.busy = false
}
