package mount

import (
	"context"
	"slices"
	"time"

	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	tidyInterval = 250 * time.Millisecond
	// maxLeases leaves room below the master's limit for those that come between two rounds of tidying.
	maxLeases = wire.MaxLeases / 2
)

// tidyLoop gives back what the mount no longer needs.
func (m *Mount) tidyLoop(ctx context.Context) {
	for retry.Sleep(ctx, tidyInterval) == nil {
		m.mu.Lock()
		if t, now := m.tenure, time.Now(); t.valid(now) {
			m.tidy(t, now)
		}
		m.mu.Unlock()
	}
}

func (m *Mount) tidy(t *tenure, now time.Time) {
	giveBack := func(l *lease) { m.spawn(func(c *call) { c.giveBack(t, l.inode, noLease, l.serial) }) }
	t.spare = slices.DeleteFunc(t.spare, func(l *lease) bool {
		idle := l.lastChange <= t.queue.committed && !l.told.isLive(now)
		if idle && t.leases[l.inode] == l {
			giveBack(l)
		}
		return idle
	})
	excess := len(t.leases) - min(maxLeases, m.maxEntries/(4*leaseEntries))
	for e := t.byUse.Back(); e != nil && excess > 0; e, excess = e.Prev(), excess-1 {
		if l := e.Value.(*lease); !l.yielding {
			giveBack(l)
		}
	}
	m.returnRoom(t, now)
	m.ghosts.age(now)
}

// makeRoom empties the leases that were used least recently, until the cache of names is within its bound.
func (c *call) makeRoom(t *tenure) error {
	for tries := len(t.leases); t.entries > c.maxEntries && tries > 0 && !t.ended; tries-- {
		l := t.byUse.Back().Value.(*lease)
		if t.byUse.MoveToFront(l.use); l.yielding || len(l.nodes)+len(l.names.entries)+len(l.names.unknown) == 0 {
			continue
		}
		err := c.settle(t, l)
		if err == nil {
			c.empty(t, l)
		}
		l.yielding = false
		if c.broadcast(); err != nil && !t.ended {
			return err
		}
		if !l.told.isLive(time.Now()) {
			l.told = told{}
		}
	}
	return nil
}
