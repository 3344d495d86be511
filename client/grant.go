package client

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/flatdfs/flatdfs/internal/ident"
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

// stripe chooses among a grant's sets. Consecutive extents have consecutive stripes.
type stripe int64

// anyStripe is for a small file of one block.
const anyStripe stripe = -1

// grant is the right to write to some replica sets, each with its own run of block IDs.
type grant struct {
	first          ident.Block
	perSet         uint32
	sets           []grantedSet
	run            run
	runBytes       int64
	bytesLeft      int64
	renewAt, endAt time.Time
	tickets        int
	retired        bool
	abandoned      bool // a block was written and not committed
}

// run is the small files that go to one set in a row.
type run struct {
	stripe stripe
	files  int
	bytes  int64
}

// nextInRun returns the stripe of a small file.
func (g *grant) nextInRun(bytes int64) stripe {
	if g.run.files == smallRun || g.run.bytes > g.runBytes {
		g.run = run{stripe: g.run.stripe + 1}
	}
	g.run.files, g.run.bytes = g.run.files+1, g.run.bytes+bytes
	return g.run.stripe
}

type grantedSet struct {
	*replicaSet
	permit    []byte
	next, end ident.Block
}

// ticket is the right to write and commit one block. Release it afterwards.
type ticket struct {
	grant  *grant
	block  ident.Block
	set    *replicaSet
	permit []byte
}

// grants keeps a session supplied, fetching the next grant ahead of need.
type grants struct {
	session  *session
	fetching singleflight.Group

	mu       sync.Mutex
	current  *grant
	renewing bool
	open     map[*grant]struct{}
}

func (g *grants) take(ctx context.Context, size int, at stripe) (ticket, error) {
	for {
		t, unusable := g.tryTake(size, at)
		if t.grant != nil {
			return t, nil
		}
		if err := shared(ctx, &g.fetching, func() error { return g.replace(unusable) }); err != nil {
			return ticket{}, err
		}
	}
}

func (g *grants) tryTake(size int, at stripe) (t ticket, unusable *grant) {
	now := time.Now()
	g.mu.Lock()
	defer g.mu.Unlock()
	cur := g.current
	if cur == nil || now.After(cur.endAt) {
		return t, cur
	}
	bytes := int64(size) + blockOverhead
	if at == anyStripe {
		at = cur.nextInRun(bytes)
	}
	set := &cur.sets[at%stripe(len(cur.sets))]
	if set.next == set.end {
		return t, cur
	}
	t = ticket{cur, set.next, set.replicaSet, set.permit}
	set.next, cur.tickets, cur.bytesLeft = set.next+1, cur.tickets+1, cur.bytesLeft-bytes
	if worn := set.end-set.next < ident.Block(cur.perSet/4) || cur.bytesLeft < 0 || now.After(cur.renewAt); worn && !g.renewing {
		g.renewing = true
		g.session.client.spawn(func(ctx context.Context) {
			_ = shared(ctx, &g.fetching, func() error { return g.replace(cur) }) // if it fails, a writer will ask again
		})
	}
	return t, nil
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
	reply, err := g.session.change(c.life, &wire.Request{Op: &wire.Request_OpenGrant{OpenGrant: op}})
	if err != nil {
		return noEffect(err)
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
		run: run{stripe: stripe(rand.Uint32())}, runBytes: reply.Grant.Bytes / int64(len(reply.Sets)),
		renewAt: now.Add(life / 2), endAt: now.Add(life),
	}
	for i, set := range reply.Sets {
		g.sets = append(g.sets, grantedSet{newReplicaSet(set), slices.Clone(reply.Grant.Permits[i]), first, first + ident.Block(g.perSet)})
		first += ident.Block(g.perSet)
	}
	// In the same order in every grant, a file's stripes continue across grants.
	// Where a disk heads several sets, the disks take turns.
	turn, headed := map[ident.Set]int{}, map[uint64]int{}
	for _, set := range g.sets {
		turn[set.id] = headed[set.replicas[0].Disk]
		headed[set.replicas[0].Disk]++
	}
	slices.SortFunc(g.sets, func(a, b grantedSet) int {
		return cmp.Or(cmp.Compare(turn[a.id], turn[b.id]), cmp.Compare(a.replicas[0].Disk, b.replicas[0].Disk))
	})
	return g
}

func (g *grants) release(t ticket, committed bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	t.grant.tickets--
	t.grant.abandoned = t.grant.abandoned || !committed
	g.closeIfDone(t.grant)
}

// retire makes later writes use a new grant.
func (g *grants) retire(old *grant) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.retireLocked(old)
}

// retireIfExpired keeps an idle client from holding sets open, and leftovers from being collected.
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
	if !old.retired || old.tickets > 0 {
		return
	}
	op := &wire.Request_CloseGrant{CloseGrant: &wire.CloseGrant{FirstBlock: uint64(old.first), Clean: !old.abandoned}}
	g.session.client.spawn(func(ctx context.Context) {
		if g.session.insist(ctx, &wire.Request{Op: op}); ctx.Err() == nil {
			g.mu.Lock()
			defer g.mu.Unlock()
			delete(g.open, old)
		}
	})
}

// clean reports whether no open grant can have left a block behind.
func (g *grants) clean() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	for open := range g.open {
		if open.abandoned || open.tickets > 0 {
			return false
		}
	}
	return true
}
