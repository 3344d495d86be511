package client

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	// A disk that failed us is avoided for suspectTime, and twice as long each time it does so again soon after.
	suspectTime    = 3 * time.Second
	maxSuspectTime = time.Minute
	// slowStrikes is how many writes must find a disk slow, each within strikeWindow of the last but not together with it.
	slowStrikes  = 3
	strikeWindow = 6 * time.Second
	// A write is slow if it took this long, and this many times as long as the quickest of late.
	slowWrite  = time.Second
	slowFactor = 10
)

// suspects are disks that failed this client lately. The master may not know yet, or ever.
type suspects struct {
	mu    sync.RWMutex
	disks map[ident.Disk]suspicion
}

// suspicion keeps reads and writes apart: passing over a copy costs a reader
// nothing, but may cost a writer one of its copies.
type suspicion struct {
	reads, writes ban
	fullUntil     time.Time
	strikes       int
	struckAt      time.Time
}

type ban struct {
	since  time.Time
	length time.Duration
}

func (b ban) active() bool { return time.Since(b.since) < b.length }

func (b *ban) renew() {
	switch {
	case b.active(): // it is the latest again, which decides when not all suspects can be avoided
		b.since = time.Now()
	case time.Since(b.since) < 2*b.length+2*suspectTime:
		*b = ban{time.Now(), min(2*b.length, maxSuspectTime)}
	default:
		*b = ban{time.Now(), suspectTime}
	}
}

func (s *suspects) update(disk uint64, change func(*suspicion)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.disks == nil {
		s.disks = map[ident.Disk]suspicion{}
	}
	maps.DeleteFunc(s.disks, func(_ ident.Disk, d suspicion) bool {
		last := slices.MaxFunc([]time.Time{d.reads.since, d.writes.since, d.fullUntil, d.struckAt}, time.Time.Compare)
		return time.Since(last) > 3*maxSuspectTime
	})
	d := s.disks[ident.Disk(disk)]
	change(&d)
	s.disks[ident.Disk(disk)] = d
}

func (s *suspects) failedRead(disk uint64)  { s.update(disk, func(d *suspicion) { d.reads.renew() }) }
func (s *suspects) failedWrite(disk uint64) { s.update(disk, func(d *suspicion) { d.writes.renew() }) }

func (s *suspects) foundFull(disk uint64) {
	s.update(disk, func(d *suspicion) { d.fullUntil = time.Now().Add(suspectTime) })
}

// quickest is about the shortest time that a write has taken of late.
type quickest struct{ nanos atomic.Int64 }

// isSlow takes the time of a write. The estimate creeps up, so when all writes get slower none stands out for long.
func (q *quickest) isSlow(took time.Duration) bool {
	best := time.Duration(q.nanos.Load())
	q.nanos.Store(int64(min(took, cmp.Or(best+best/32, took))))
	return best > 0 && took > max(slowWrite, slowFactor*best)
}

// foundSlow takes a write that began at some time, and reports whether the disk is now to be avoided.
func (s *suspects) foundSlow(disk uint64, began time.Time) (avoid bool) {
	s.update(disk, func(d *suspicion) {
		if began.Before(d.struckAt) {
			return
		}
		if began.Sub(d.struckAt) > strikeWindow {
			d.strikes = 0
		}
		d.strikes, d.struckAt = d.strikes+1, time.Now()
		if avoid = d.strikes >= slowStrikes && !d.writes.active(); avoid {
			d.writes.renew()
			d.reads.renew()
		}
	})
	return avoid
}

// readOrder returns a set's replicas with the suspects last.
func (s *suspects) readOrder(set *replicaSet) []*wire.Replica {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if len(s.disks) == 0 {
		return set.replicas
	}
	var good, bad []*wire.Replica
	for _, r := range set.replicas {
		if s.disks[ident.Disk(r.Disk)].reads.active() {
			bad = append(bad, r)
		} else {
			good = append(good, r)
		}
	}
	return append(good, bad...)
}

func (s *suspects) toAvoid() *wire.OpenGrant {
	s.mu.RLock()
	defer s.mu.RUnlock()
	avoid := new(wire.OpenGrant)
	latestFirst := func(a, b ident.Disk) int { return s.disks[b].writes.since.Compare(s.disks[a].writes.since) }
	for _, disk := range slices.SortedFunc(maps.Keys(s.disks), latestFirst) {
		if d := s.disks[disk]; time.Now().Before(d.fullUntil) {
			avoid.Full = append(avoid.Full, uint64(disk))
		} else if d.writes.active() {
			avoid.Avoid = append(avoid.Avoid, uint64(disk))
		}
	}
	return avoid
}
