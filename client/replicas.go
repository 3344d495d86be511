package client

import (
	"context"
	"slices"
	"strings"
	"sync"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const maxCachedSets = 1 << 16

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

// locate asks the master where a block may be now: on its set's disks or, if it was removed, on
// those that keep it for the grace period. If the master is unsure, it may soon know of more.
func (c *Client) locate(ctx context.Context, ref ident.BlockRef) (_ *replicaSet, unsure bool, err error) {
	op := &wire.Locate{Set: uint32(ref.Set), Block: uint64(ref.Block)}
	reply, err := c.call(ctx, &wire.Request{Op: &wire.Request_Locate{Locate: op}})
	if err != nil {
		return nil, false, err
	}
	if len(reply.Sets) == 0 {
		return nil, false, syscall.ENOENT
	}
	places := reply.Keepers
	for _, member := range reply.Sets[0].Replicas {
		if !slices.ContainsFunc(places, func(r *wire.Replica) bool { return samePlace(r, member) }) {
			places = append(places, member)
		}
	}
	return newReplicaSet(&wire.ReplicaSet{Id: op.Set, Replicas: places}), reply.More, nil
}

func samePlace(a, b *wire.Replica) bool { return a.Disk == b.Disk && a.Address == b.Address }
