package client

import (
	"context"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	maxCachedSets = 1 << 16
	// suspectTime is how long a disk that failed us is avoided.
	suspectTime = 3 * time.Second
)

// replicaSet is where the copies of some blocks are. It never changes.
type replicaSet struct {
	id       ident.Set
	replicas []*wire.Replica
}

func newReplicaSet(in *wire.ReplicaSet) *replicaSet {
	set := &replicaSet{id: ident.Set(in.Id)}
	for _, r := range in.Replicas {
		set.replicas = append(set.replicas, &wire.Replica{Disk: r.Disk, Address: strings.Clone(r.Address)})
	}
	return set
}

// setCache remembers the replica sets that came with the master's replies.
type setCache struct {
	mu   sync.RWMutex
	sets map[ident.Set]*replicaSet
}

func (s *setCache) learn(sets []*wire.ReplicaSet) {
	if len(sets) == 0 {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.sets == nil || len(s.sets) >= maxCachedSets {
		s.sets = map[ident.Set]*replicaSet{}
	}
	for _, set := range sets {
		s.sets[ident.Set(set.Id)] = newReplicaSet(set)
	}
}

func (s *setCache) get(id ident.Set) *replicaSet {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.sets[id]
}

// locate asks the master where a set is now.
func (c *Client) locate(ctx context.Context, id ident.Set) (*replicaSet, error) {
	reply, err := c.call(ctx, &wire.Request{Op: &wire.Request_Locate{Locate: &wire.Locate{Set: uint32(id)}}})
	if err != nil {
		return nil, err
	}
	if len(reply.Sets) == 0 {
		return nil, syscall.ENOENT
	}
	return newReplicaSet(reply.Sets[0]), nil
}

// suspects are disks that failed this client lately. The master may not know yet, or ever.
type suspects struct {
	mu    sync.RWMutex
	disks map[ident.Disk]suspicion
}

// suspicion keeps reads and writes apart: passing over a copy costs a reader
// nothing, but may cost a writer one of its copies.
type suspicion struct {
	readsUntil  time.Time
	writesUntil time.Time
	full        bool
}

func (s *suspects) update(disk ident.Disk, change func(d *suspicion, until time.Time)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.disks == nil {
		s.disks = map[ident.Disk]suspicion{}
	}
	d := s.disks[disk]
	change(&d, time.Now().Add(suspectTime))
	s.disks[disk] = d
}

func (s *suspects) addForWrites(disk ident.Disk, full bool) {
	s.update(disk, func(d *suspicion, until time.Time) { d.writesUntil, d.full = until, full })
}

func (s *suspects) addForReads(disk ident.Disk) {
	s.update(disk, func(d *suspicion, until time.Time) { d.readsUntil = until })
}

func (s *suspects) anyIn(set *replicaSet, now time.Time) bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	for _, r := range set.replicas {
		if now.Before(s.disks[ident.Disk(r.Disk)].writesUntil) {
			return true
		}
	}
	return false
}

// readOrder returns a set's replicas with the unreachable ones last.
func (s *suspects) readOrder(set *replicaSet) []*wire.Replica {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if len(s.disks) == 0 {
		return set.replicas
	}
	var good, bad []*wire.Replica
	for _, r := range set.replicas {
		if time.Now().Before(s.disks[ident.Disk(r.Disk)].readsUntil) {
			bad = append(bad, r)
		} else {
			good = append(good, r)
		}
	}
	return append(good, bad...)
}

func (s *suspects) toAvoid() *wire.OpenGrant {
	s.mu.Lock()
	defer s.mu.Unlock()
	avoid := new(wire.OpenGrant)
	for disk, d := range s.disks {
		switch {
		case time.Now().After(d.writesUntil):
			if time.Now().After(d.readsUntil) {
				delete(s.disks, disk)
			}
		case d.full:
			avoid.Full = append(avoid.Full, uint64(disk))
		default:
			avoid.Unreachable = append(avoid.Unreachable, uint64(disk))
		}
	}
	return avoid
}
