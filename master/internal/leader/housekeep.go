package leader

import (
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
)

const (
	housekeepInterval = 5 * time.Second
	// reapStep is how many inodes of a removed tree go into one record.
	reapStep = 2048
)

func (t *Term) housekeep() {
	tick := time.NewTicker(min(housekeepInterval, t.cfg.SessionTTL/4))
	defer tick.Stop()
	for {
		select {
		case <-t.ctx.Done():
			return
		case <-tick.C:
		}
		t.mu.Lock()
		t.expireSessions()
		t.retireSets()
		t.mu.Unlock()
		signal(t.kick)
	}
}

// retireSets keeps an empty set for the grace period, since readers may still ask where it is.
func (t *Term) retireSets() {
	offered := map[ident.Set]bool{}
	for _, set := range t.offers {
		offered[set] = true
	}
	t.state.SealSets(func(set ident.Set) bool { return offered[set] })
	for set := range t.state.Sets() {
		if !set.Sealed || t.state.Usage(set.ID).Blocks > 0 {
			continue
		}
		if since, ok := t.emptySince[set.ID]; !ok {
			t.emptySince[set.ID] = time.Now()
		} else if time.Since(since) > t.cfg.Grace {
			t.state.DropSet(set.ID)
			delete(t.emptySince, set.ID)
		}
	}
}

func (t *Term) expireSessions() {
	if !t.Serving() { // clients cannot reach us, so their silence says nothing
		clear(t.lastSeen)
		return
	}
	for id := range t.state.Sessions() {
		if seen, ok := t.lastSeen[id]; !ok {
			t.lastSeen[id] = time.Now()
		} else if time.Since(seen) > t.cfg.SessionTTL {
			t.closeSession(id, false)
		}
	}
}

// reapLoop frees removed trees a step at a time, each waiting for the last to be durable.
func (t *Term) reapLoop() {
	for {
		select {
		case <-t.ctx.Done():
			return
		case <-t.reap:
		}
		t.mu.Lock()
		more, seq := t.state.Reap(reapStep), t.state.Latest()
		t.mu.Unlock()
		done := make(chan struct{}, 1)
		t.afterDurable(seq, func(bool) { signal(done) })
		signal(t.kick)
		select {
		case <-t.ctx.Done():
		case <-done:
		}
		if more {
			signal(t.reap)
		}
	}
}
