package leader

import (
	"maps"
	"sync"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/internal/wake"
)

const (
	housekeepInterval = time.Second
	// reapStep is how many inodes of a removed tree go into one record.
	reapStep = 1024
)

func (t *Term) housekeep() {
	tick := time.NewTicker(housekeepInterval)
	defer tick.Stop()
	var inventories followUp
	var told news
	for last := time.Now(); ; last = time.Now() {
		select {
		case <-t.ctx.Done():
			return
		case <-tick.C:
		}
		t.mu.Lock()
		// While nobody could reach us, or we were frozen, their silence says nothing.
		if !t.Serving() || time.Since(last) > downAfter {
			t.listeningSince = time.Now()
			clear(t.lastSeen)
		} else {
			t.expireSessions()
			t.retireSets()
			if !t.mustering() {
				told.tell(t, t.followPlatform())
				t.forgetDisks()
				t.state.FreeOrphanedDrafts(func(id ident.Disk) bool { return t.disks[id] != nil })
			}
			t.forgetClaims()
			t.ageKeptBlocks()
			t.noteCaughtUp()
			inventories.step(&t.inventoryRound)
		}
		t.mu.Unlock()
		t.kick.Send()
		told.warnOfExpiry(t)
	}
}

// forgetDisks drops those that are not expected back and that no block needs.
func (t *Term) forgetDisks() {
	needed := sync.OnceValue(t.neededBlocks)
	var forgotten []ident.Disk
	for d := range t.state.Disks() {
		if t.disks[d.ID].up() || !t.replaced[d.ID] && !d.Retired && t.isAwaited(d) || needed()[d.ID] > 0 {
			continue
		}
		t.state.ForgetDisk(d.ID)
		delete(t.disks, d.ID)
		maps.DeleteFunc(t.offers, func(o offer, _ ident.Set) bool { return o.head == d.ID })
		delete(t.replaced, d.ID)
		forgotten = append(forgotten, d.ID)
	}
	if len(forgotten) > 0 {
		t.sealSetsOn(forgotten...)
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
		if t.state.Usage(set.ID).Blocks > 0 {
			continue
		}
		if t.mender.forget(set.ID); !set.Sealed {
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
	if t.checkHold() != nil { // a client with very many changes waiting is no longer read
		clear(t.lastSeen)
	}
	for id := range t.state.Sessions() {
		if seen, ok := t.lastSeen[id]; !ok {
			t.lastSeen[id] = time.Now()
		} else if time.Since(seen) > t.cfg.SessionTTL {
			t.closeSession(id, false)
		}
	}
}

// reapLoop frees removed trees a step at a time, each waiting for the last to be durable,
// and then as long again, which leaves etcd to callers half of the time.
func (t *Term) reapLoop() {
	for {
		select {
		case <-t.ctx.Done():
			return
		case <-t.reap:
		}
		t.logThrottle.wait(t.ctx)
		began := time.Now()
		t.mu.Lock()
		before := t.state.PendingSize()
		more, seq := t.state.Reap(reapStep), t.state.Latest()
		t.logThrottle.charge(t.state.PendingSize() - before)
		t.mu.Unlock()
		done := wake.New()
		t.afterDurable(seq, func(bool) { done.Send() })
		t.kick.Send()
		select {
		case <-t.ctx.Done():
		case <-done:
		}
		if more && retry.Sleep(t.ctx, time.Since(began)) == nil {
			t.reap.Send()
		}
	}
}
