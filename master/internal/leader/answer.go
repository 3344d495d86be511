package leader

import (
	"sync"

	"github.com/flatdfs/flatdfs/pkg/wire"
)

// answer is a reply together with the memory of its entries. It is used again once it has been sent:
// allocating it anew was a fifth of the master's work for a lookup.
type answer struct {
	wire.Reply
	entries []entryMemory
	// withDigests is set for a call that has a bucket.
	withDigests bool
	// recycle may be called once nothing reads the reply any more.
	recycle func()
}

type entryMemory struct {
	entry   wire.Entry
	owner   wire.Owner
	extent  wire.Extent
	extents [1]*wire.Extent
}

// Listings have a pool of their own, or in time every answer would hold the memory of one.
var answers, listings sync.Pool

// newAnswer returns an empty one.
func newAnswer(r *wire.Request) *answer {
	pool := &answers
	if r.GetList() != nil {
		pool = &listings
	}
	if a, ok := pool.Get().(*answer); ok {
		return a
	}
	a := new(answer)
	a.recycle = func() {
		a.reset()
		pool.Put(a)
	}
	return a
}

func (a *answer) reset() {
	clear(a.entries)
	a.Reply, a.entries = wire.Reply{Entries: a.Entries[:0]}, a.entries[:0]
}

// newEntry returns zeroed memory. That of earlier entries stays where it is, since the reply points at it.
func (a *answer) newEntry() *entryMemory {
	if len(a.entries) == cap(a.entries) {
		a.entries = make([]entryMemory, 0, max(2*len(a.entries), 1))
	}
	a.entries = a.entries[:len(a.entries)+1]
	return &a.entries[len(a.entries)-1]
}
