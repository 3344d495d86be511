package batch

import (
	"context"
	"sync"
)

const (
	// A caller may hold up to 1/freeDivisor of what is free. Alone, that is a quarter of the budget.
	freeDivisor = 3
	// However full the budget is, a caller may hold 1/floorDivisor of it, or a single call of any size.
	floorDivisor = 256
)

// Peer identifies a caller. All streams of one connection have the same Peer.
type Peer string

// Budget bounds the memory of the calls that a service has taken and not yet answered.
//
// Each caller has a share, which shrinks as the budget fills but never reaches zero. Once a caller has used
// up its share, the server stops reading its requests until some of its own calls have ended. So no caller
// ever waits for another. With fixed shares of one pool, a few callers that never read their replies could
// hold all of it.
type Budget struct {
	total int64

	mu     sync.Mutex
	used   int64
	shares map[Peer]*share
}

// NewBudget returns a budget of that many bytes.
func NewBudget(bytes int64) *Budget { return &Budget{total: bytes, shares: map[Peer]*share{}} }

type share struct {
	peer Peer
	held int64
	// resting is the part of held that belongs to calls which rest.
	resting int64
	streams int
	freed   sync.Cond
}

// account is what one stream holds of its caller's share. The budget's mutex guards both.
type account struct {
	budget *Budget
	share  *share
	held   int64
}

// open starts an account, which lasts until ctx ends. Calls that outlast it still count as used.
func (b *Budget) open(ctx context.Context, peer Peer) *account {
	b.mu.Lock()
	defer b.mu.Unlock()
	s := b.shares[peer]
	if s == nil {
		s = &share{peer: peer, freed: sync.Cond{L: &b.mu}}
		b.shares[peer] = s
	}
	s.streams++
	context.AfterFunc(ctx, func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		s.streams--
		b.changed(s)
	})
	return &account{budget: b, share: s}
}

// take charges calls to the account. It waits until the first of the costs fits into the caller's share,
// takes as many as fit, and returns how many that were.
func (a *account) take(ctx context.Context, costs []int64) (taken int, err error) {
	b, s := a.budget, a.share
	b.mu.Lock()
	defer b.mu.Unlock()
	for ctx.Err() == nil {
		for _, cost := range costs {
			if s.held > 0 && !a.fits(cost) {
				break
			}
			b.used, s.held, a.held, taken = b.used+cost, s.held+cost, a.held+cost, taken+1
		}
		if taken > 0 {
			return taken, nil
		}
		s.freed.Wait()
	}
	return 0, ctx.Err()
}

func (a *account) fits(cost int64) bool {
	b := a.budget
	return a.share.held+cost <= max(b.total/floorDivisor, (b.total-b.used-cost)/freeDivisor)
}

// rest gives back a call's cost but for kept, until wait has returned and the rest fits again, or ctx has ended.
func (a *account) rest(ctx context.Context, cost, kept int64, wait func()) {
	b, s := a.budget, a.share
	add := func(sign int64) {
		lent := sign * (cost - kept)
		b.used, s.held, a.held, s.resting = b.used+lent, s.held+lent, a.held+lent, s.resting-sign*kept
	}
	b.mu.Lock()
	add(-1)
	b.changed(s)
	b.mu.Unlock()
	wait()
	b.mu.Lock()
	defer b.mu.Unlock()
	for ctx.Err() == nil && s.held > s.resting && !a.fits(cost-kept) {
		s.freed.Wait()
	}
	add(+1)
}

func (a *account) release(cost int64) {
	b, s := a.budget, a.share
	b.mu.Lock()
	defer b.mu.Unlock()
	b.used, s.held, a.held = b.used-cost, s.held-cost, a.held-cost
	b.changed(s)
}

// changed wakes the streams that wait for room in s, and deletes s once it has no streams and holds nothing.
func (b *Budget) changed(s *share) {
	if s.streams == 0 && s.held == 0 && b.shares[s.peer] == s {
		delete(b.shares, s.peer)
	}
	s.freed.Broadcast()
}

// awaitEmpty returns once all of the stream's calls have ended, or ctx has.
func (a *account) awaitEmpty(ctx context.Context) {
	a.budget.mu.Lock()
	defer a.budget.mu.Unlock()
	for a.held > 0 && ctx.Err() == nil {
		a.share.freed.Wait()
	}
}
