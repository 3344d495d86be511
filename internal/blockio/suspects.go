package blockio

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/metaclient"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	// A disk that failed us is avoided for suspectTime, and twice as long each time it does so again soon after.
	suspectTime    = 3 * time.Second
	maxSuspectTime = time.Minute
	// A disk is avoided once slowStrikes writes have found it slow, each within strikeWindow of the last.
	// Writes that were under way at the same time count as one.
	slowStrikes  = 3
	strikeWindow = 6 * time.Second
)

// suspects are disks that failed this client lately. The master may not have noticed
// yet, and never will if only this client cannot reach them.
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

// ban is a time during which a disk is avoided.
type ban struct {
	since  time.Time
	length time.Duration
}

func (b ban) active() bool { return time.Since(b.since) < b.length }

func (b *ban) renew() {
	switch {
	case b.active(): // if the master cannot avoid all suspects, it avoids the most recent ones
		b.since = time.Now()
	case time.Since(b.since) < 2*b.length+2*suspectTime:
		*b = ban{time.Now(), min(2*b.length, maxSuspectTime)}
	default:
		*b = ban{time.Now(), suspectTime}
	}
}

func (s *suspects) update(disk ident.Disk, change func(*suspicion)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.disks == nil {
		s.disks = map[ident.Disk]suspicion{}
	}
	maps.DeleteFunc(s.disks, func(_ ident.Disk, d suspicion) bool {
		last := slices.MaxFunc([]time.Time{d.reads.since, d.writes.since, d.fullUntil, d.struckAt}, time.Time.Compare)
		return time.Since(last) > 3*maxSuspectTime
	})
	d := s.disks[disk]
	change(&d)
	s.disks[disk] = d
}

func (s *suspects) failedRead(disk ident.Disk) {
	s.update(disk, func(d *suspicion) { d.reads.renew() })
}
func (s *suspects) failedWrite(disk ident.Disk) {
	s.update(disk, func(d *suspicion) { d.writes.renew() })
}

func (s *suspects) foundFull(disk ident.Disk) {
	s.update(disk, func(d *suspicion) { d.fullUntil = time.Now().Add(suspectTime) })
}

// foundSlow notes a slow write that began at that time, and reports whether the disk is to be avoided from now on.
func (s *suspects) foundSlow(disk ident.Disk, began time.Time) (avoid bool) {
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
func (s *suspects) readOrder(set *metaclient.ReplicaSet) []*wire.Replica {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if len(s.disks) == 0 {
		return set.Replicas
	}
	var good, bad []*wire.Replica
	for _, r := range set.Replicas {
		if s.disks[ident.Disk(r.Disk)].reads.active() {
			bad = append(bad, r)
		} else {
			good = append(good, r)
		}
	}
	return append(good, bad...)
}

// toAvoid starts the request for a grant, with the disks that it should leave out.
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
