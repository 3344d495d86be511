package blockio

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/metaclient"
	"github.com/flatdfs/flatdfs/internal/shared"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	// A grant is replaced this often, so that writes follow changes in the cluster.
	grantLife         = 30 * time.Second
	degradedGrantLife = 2 * time.Second
	// smallRun is how many small files in a row go to one server, which keeps batches large.
	// A run ends sooner if that would overfill a set, as in a cluster that is nearly empty.
	smallRun = 512
	// blockOverhead is what a block takes on average beyond its bytes: half a page.
	blockOverhead = 2048
)

// grant is the right to write to some replica sets, each with its own run of block IDs.
type grant struct {
	first          ident.Block
	perSet         uint32
	sets           []grantedSet
	run            run
	runBytes       int64
	bytesLeft      int64
	renewAt, endAt time.Time
	reserved       int // block IDs that have not been released
	retired        bool
	abandoned      bool // a block was written and not committed
}

// run is the small files that go to one set in a row.
type run struct {
	stripe Stripe
	files  int
	bytes  int64
}

// nextInRun returns the stripe of a small file.
func (g *grant) nextInRun(bytes int64) Stripe {
	if g.run.files == smallRun || g.run.bytes > g.runBytes {
		g.run = run{stripe: g.run.stripe + 1}
	}
	g.run.files, g.run.bytes = g.run.files+1, g.run.bytes+bytes
	return g.run.stripe
}

type grantedSet struct {
	*metaclient.ReplicaSet
	permit    []byte
	next, end ident.Block
}

// reservation is one block ID of a grant. The grant stays open until all its reservations are released.
type reservation struct {
	grant  *grant
	id     ident.Block
	set    *metaclient.ReplicaSet
	permit []byte
}

// grants keeps a session supplied, fetching the next grant ahead of need.
type grants struct {
	session  *Session
	fetching shared.Work

	mu       sync.Mutex
	current  *grant
	renewing bool
	open     map[*grant]struct{}
}

// reserve returns an ID for a block of that size, and waits for a grant if it has to.
func (g *grants) reserve(ctx context.Context, size int, at Stripe) (reservation, error) {
	for {
		r, unusable := g.tryReserve(size, at)
		if r.grant != nil {
			return r, nil
		}
		if err := g.fetching.Do(ctx, func() error { return g.replace(unusable) }); err != nil {
			return reservation{}, err
		}
	}
}

func (g *grants) tryReserve(size int, at Stripe) (r reservation, unusable *grant) {
	now := time.Now()
	g.mu.Lock()
	defer g.mu.Unlock()
	cur := g.current
	if cur == nil || now.After(cur.endAt) {
		return r, cur
	}
	bytes := int64(size) + blockOverhead
	if at == AnyStripe {
		at = cur.nextInRun(bytes)
	}
	set := &cur.sets[at%Stripe(len(cur.sets))]
	if set.next == set.end {
		return r, cur
	}
	r = reservation{cur, set.next, set.ReplicaSet, set.permit}
	set.next, cur.reserved, cur.bytesLeft = set.next+1, cur.reserved+1, cur.bytesLeft-bytes
	endsSoon := set.end-set.next < ident.Block(cur.perSet/4) || cur.bytesLeft < 0 || now.After(cur.renewAt)
	if endsSoon && !g.renewing {
		g.renewing = true
		g.session.client.meta.Go(func(ctx context.Context) {
			// If this fails, a writer will ask again.
			_ = g.fetching.Do(ctx, func() error { return g.replace(cur) })
		})
	}
	return r, nil
}

// replace fetches a grant to follow old, unless that has been done.
func (g *grants) replace(old *grant) error {
	c := g.session.client
	op := c.suspects.toAvoid()
	g.mu.Lock()
	done := g.current != old && g.current != nil
	for open := range g.open {
		op.Held = append(op.Held, uint64(open.first))
	}
	g.mu.Unlock()
	if done {
		return nil
	}
	reply, err := g.session.Change(c.meta.Context(), &wire.Request{Op: &wire.Request_OpenGrant{OpenGrant: op}})
	if err != nil {
		return metaclient.NoEffect(err)
	}
	if reply.Grant.GetBlocksPerSet() == 0 || len(reply.Sets) == 0 || len(reply.Grant.Permits) != len(reply.Sets) {
		return errors.New("the master sent an empty grant")
	}
	fresh := newGrant(reply)
	g.mu.Lock()
	defer g.mu.Unlock()
	g.retireLocked(g.current)
	if g.open == nil {
		g.open = map[*grant]struct{}{}
	}
	g.current, g.renewing, g.open[fresh] = fresh, false, struct{}{}
	return nil
}

func newGrant(reply *wire.Reply) *grant {
	first, life := ident.Block(reply.Grant.FirstBlock), grantLife
	if reply.Grant.Degraded {
		life = degradedGrantLife
	}
	now := time.Now()
	g := &grant{
		first: first, perSet: reply.Grant.BlocksPerSet, bytesLeft: reply.Grant.Bytes,
		run: run{stripe: Stripe(rand.Uint32())}, runBytes: reply.Grant.Bytes / int64(len(reply.Sets)),
		renewAt: now.Add(life / 2), endAt: now.Add(life),
	}
	for i, set := range reply.Sets {
		permit, end := slices.Clone(reply.Grant.Permits[i]), first+ident.Block(g.perSet)
		g.sets, first = append(g.sets, grantedSet{metaclient.NewReplicaSet(set), permit, first, end}), end
	}
	// Every grant orders its sets alike, so a file keeps its rotation over the disks when the grant is
	// replaced. Where a disk heads several sets, the disks take turns.
	turn, headed := map[ident.Set]int{}, map[uint64]int{}
	for _, set := range g.sets {
		turn[set.ID] = headed[set.Replicas[0].Disk]
		headed[set.Replicas[0].Disk]++
	}
	slices.SortFunc(g.sets, func(a, b grantedSet) int {
		return cmp.Or(cmp.Compare(turn[a.ID], turn[b.ID]), cmp.Compare(a.Replicas[0].Disk, b.Replicas[0].Disk))
	})
	return g
}

func (g *grants) release(r reservation, committed bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	r.grant.reserved--
	r.grant.abandoned = r.grant.abandoned || !committed
	g.closeIfDone(r.grant)
}

// retire makes later writes use a new grant.
func (g *grants) retire(old *grant) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.retireLocked(old)
}

// retireIfExpired is for an idle client. While its grant is open, the master
// collects none of the blocks that were never committed, and seals the sets only if it has to move them.
func (g *grants) retireIfExpired() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.current != nil && (g.current.abandoned || time.Now().After(g.current.endAt)) {
		g.retireLocked(g.current)
	}
}

func (g *grants) retireLocked(old *grant) {
	if old == nil || old.retired {
		return
	}
	if g.current == old {
		g.current = nil
	}
	old.retired = true
	g.closeIfDone(old)
}

func (g *grants) closeIfDone(old *grant) {
	if !old.retired || old.reserved > 0 {
		return
	}
	op := &wire.CloseGrant{FirstBlock: uint64(old.first), Clean: !old.abandoned}
	g.session.client.meta.Go(func(ctx context.Context) {
		g.session.Release(ctx, &wire.Request{Op: &wire.Request_CloseGrant{CloseGrant: op}})
		if ctx.Err() == nil {
			g.mu.Lock()
			defer g.mu.Unlock()
			delete(g.open, old)
		}
	})
}

// clean reports whether every block that was written under an open grant has been committed.
func (g *grants) clean() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	for open := range g.open {
		if open.abandoned || open.reserved > 0 {
			return false
		}
	}
	return true
}
