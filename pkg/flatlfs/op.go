package flatlfs

import (
	"context"
	"sync"

	"golang.org/x/sync/semaphore"
)

// maxQueuedPages bounds the writes and deletes that are under way: 64 MiB.
const maxQueuedPages = 16384

type opKind int

const (
	opPut opKind = iota
	opMove
	opDelete
)

// op is one change on its way through a batch.
type op struct {
	kind    opKind
	id      BlockID
	entry   entry // the new place, once it has one; the op owns those bytes until it is applied
	from    entry // for a move, the place that was copied
	data    []byte
	sums    []uint32
	rewrite bool
	written bool
	applied bool
	starved bool // it found no space or no entry in this batch
	weight  int64
	err     error
	done    func(error)
}

// committer is the queue in front of commitLoop, and that loop's own state.
type committer struct {
	room    *semaphore.Weighted
	queue   chan *op
	pauses  chan func() // each runs between two batches
	stopped chan struct{}

	generation uint64
	echo       []change // the last record's own changes
}

func (c *committer) init() {
	c.room = semaphore.NewWeighted(maxQueuedPages)
	c.queue = make(chan *op, maxQueuedPages)
	c.pauses = make(chan func())
	c.stopped = make(chan struct{})
}

func (d *Disk) admit(o *op, pages int) {
	o.weight = int64(pages)
	d.queuedPages.Add(o.weight)
	_ = d.committer.room.Acquire(context.Background(), o.weight) // fails only when the context ends
}

func (c *committer) enqueue(o *op) { c.queue <- o }

// paused runs f while no batch is under way. f may use the committer's own state.
func (c *committer) paused(f func()) {
	done := make(chan struct{})
	c.pauses <- func() {
		defer close(done)
		f()
	}
	<-done
}

func (c *committer) close() {
	close(c.queue)
	<-c.stopped
}

// finish reports an op's result, and releases its place in the queue. Moves take no such place: the queue may
// be full of writers that wait for compaction, which would then deadlock.
func (d *Disk) finish(o *op, err error) {
	// Release the bytes of a block that was not stored. That is safe even if a half-written record names
	// them: the device has then failed, and nothing will be written over them.
	if o.entry.used() && (!o.applied || err != nil) {
		d.mu.Lock()
		d.space.release(o.entry)
		d.mu.Unlock()
	}
	o.done(err)
	if o.kind != opMove {
		d.queuedPages.Add(-o.weight)
		d.committer.room.Release(o.weight)
		d.calls.Done()
	}
}

// opGroup waits for several ops and keeps the first error.
type opGroup struct {
	pending sync.WaitGroup
	once    sync.Once
	err     error
}

func (g *opGroup) add() (done func(error)) {
	g.pending.Add(1)
	return func(err error) {
		if err != nil {
			g.once.Do(func() { g.err = err })
		}
		g.pending.Done()
	}
}

func (g *opGroup) wait() error {
	g.pending.Wait()
	return g.err
}
