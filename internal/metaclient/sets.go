package metaclient

import (
	"context"
	"slices"
	"strings"
	"sync"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/layout"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const maxCachedSets = 1 << 16

// ReplicaSet is where the copies of some blocks were when the master last said. It is never modified.
type ReplicaSet struct {
	ID       ident.Set
	Replicas []*wire.Replica
}

// NewReplicaSet copies a set, so that keeping it does not keep the whole message in memory.
func NewReplicaSet(in *wire.ReplicaSet) *ReplicaSet {
	set := &ReplicaSet{ID: ident.Set(in.Id)}
	for _, r := range in.Replicas {
		set.Replicas = append(set.Replicas, &wire.Replica{Disk: r.Disk, Address: strings.Clone(r.Address)})
	}
	return set
}

// Equal reports whether both name the same disks at the same addresses, in the same order.
func (s *ReplicaSet) Equal(other *ReplicaSet) bool {
	return slices.EqualFunc(s.Replicas, other.Replicas, samePlace)
}

func samePlace(a, b *wire.Replica) bool { return a.Disk == b.Disk && a.Address == b.Address }

// setCache remembers the replica sets that came with the master's replies.
type setCache struct {
	mu   sync.RWMutex
	sets map[ident.Set]*ReplicaSet
}

func (s *setCache) learn(sets []*wire.ReplicaSet) {
	if len(sets) == 0 {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.sets == nil || len(s.sets) >= maxCachedSets {
		s.sets = map[ident.Set]*ReplicaSet{}
	}
	for _, set := range sets {
		s.sets[ident.Set(set.Id)] = NewReplicaSet(set)
	}
}

// CachedSet returns a replica set as an earlier reply described it, or nil.
func (c *Client) CachedSet(id ident.Set) *ReplicaSet {
	c.sets.mu.RLock()
	defer c.sets.mu.RUnlock()
	return c.sets.sets[id]
}

// Located is where a block may be now.
type Located struct {
	// Set has the disks of the block's set and, if it was removed, those that keep it for the grace period.
	Set   *ReplicaSet
	Token uint64
	// Unsure means that some disks have yet to tell the master what they hold.
	Unsure bool
}

// Origin says whose block it is: that of the extent Index of File, or of the Draft for it.
// A tenant whose token has run out gets a new one by this.
type Origin struct {
	File, Draft ident.Inode
	Index       layout.Index
}

// Locate asks the master about a block.
func (c *Client) Locate(ctx context.Context, l Location, o Origin) (Located, error) {
	op := &wire.Locate{
		Set: uint32(l.Set), Block: uint64(l.Block), Token: l.Token,
		Inode: uint64(o.File), Draft: uint64(o.Draft), Index: int64(o.Index),
	}
	reply, err := c.call(ctx, &wire.Request{Op: &wire.Request_Locate{Locate: op}})
	if err != nil {
		return Located{}, err
	}
	if len(reply.Sets) == 0 {
		return Located{}, syscall.ENOENT
	}
	places := reply.Keepers
	for _, member := range reply.Sets[0].Replicas {
		if !slices.ContainsFunc(places, func(r *wire.Replica) bool { return samePlace(r, member) }) {
			places = append(places, member)
		}
	}
	found := Located{Set: NewReplicaSet(&wire.ReplicaSet{Id: op.Set, Replicas: places}), Unsure: reply.More}
	if len(reply.Tokens) > 0 {
		found.Token = reply.Tokens[0]
	}
	return found, nil
}
