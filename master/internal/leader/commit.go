package leader

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/flatdfs/flatdfs/internal/wake"
	"github.com/flatdfs/flatdfs/master/internal/etcdroom"
	"github.com/flatdfs/flatdfs/master/internal/journal"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
)

// roomPoll is how often a checkpoint that waits for room in etcd looks again.
const roomPoll = 10 * time.Millisecond

// committer writes the cluster's changes to the journal, and holds answers back until what they tell is durable.
type committer struct {
	cluster *cluster
	journal *journal.Writer
	room    *etcdroom.Guard
	metrics *Metrics
	serving func() bool
	// kick tells run that there may be changes.
	kick wake.Signal
	// reap tells reapLoop that there is work, whichever change made it.
	reap    wake.Signal
	durable atomic.Uint64 // the last record in etcd
	// writeBegan is nil unless a write to etcd is in flight.
	writeBegan atomic.Pointer[time.Time]

	mu      sync.Mutex
	waiters []waiter
	ended   bool
}

// waiter is an answer that is held back until a record is durable.
type waiter struct {
	seq     namespace.Seq
	release func(durable bool)
}

// run is the group commit. All changes that are made while one write to
// etcd is in flight form the next record, so no timer delays a lone change.
func (c *committer) run(ctx context.Context) error {
	checkpoint := &checkpointer{state: c.cluster.state, journal: c.journal, room: c.room, endedAt: time.Now()}
	again := time.NewTimer(0)
	defer again.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-c.kick:
		case <-again.C:
		}
		if err := c.writeRecord(ctx, checkpoint); err != nil {
			return err
		}
		c.room.LogThrottle.Hold(checkpoint.logIsAhead())
		if checkpoint.active() && c.room.PageRoom() > 0 {
			c.kick.Send()
		} else if checkpoint.active() {
			again.Reset(roomPoll)
		}
	}
}

// writeRecord stores the changes so far as one record, together with the next few pages of a checkpoint.
func (c *committer) writeRecord(ctx context.Context, checkpoint *checkpointer) error {
	var room int64
	if checkpoint.active() {
		room = c.room.PageRoom()
	}
	c.cluster.mu.Lock()
	seq := c.cluster.state.Latest()
	record, unreferenced := c.cluster.state.Cut()
	if c.cluster.state.IsUntidy() {
		c.reap.Send()
	}
	pages, checkpointed := checkpoint.step(record != nil, room)
	c.cluster.mu.Unlock()

	encoded, pageBytes := encodePages(pages)
	b := journal.Batch{Pages: encoded, Checkpointed: checkpointed}
	if record != nil {
		b.Record, b.Epoch, b.Format = record.Encode(), record.Meta.Epoch, record.Format
	}
	began := time.Now()
	c.writeBegan.Store(&began)
	if err := c.journal.Append(ctx, b); err != nil {
		return err
	}
	c.writeBegan.Store(nil)
	if record != nil {
		c.metrics.logWrites.Observe(time.Since(began).Seconds())
	}
	c.releaseWaiters(seq)
	if len(unreferenced) > 0 { // only now that no file in etcd names them
		c.cluster.write(func() { c.cluster.collector.Unreferenced(unreferenced) })
	}
	if len(pages) > 0 || checkpointed != 0 {
		c.room.WrotePages(pageBytes, checkpointed != 0)
	}
	return nil
}

// hasWaited reports whether the write to etcd that is in flight has taken longer than d.
func (c *committer) hasWaited(d time.Duration) bool {
	began := c.writeBegan.Load()
	return began != nil && time.Since(*began) > d
}

func (c *committer) isDurable(seq namespace.Seq) bool { return seq <= namespace.Seq(c.durable.Load()) }

// afterDurable calls release once record seq is in etcd, or the term has ended.
func (c *committer) afterDurable(seq namespace.Seq, release func(durable bool)) {
	c.mu.Lock()
	durable, ended := c.isDurable(seq), c.ended
	if !durable && !ended {
		c.waiters = append(c.waiters, waiter{seq, release})
	}
	c.mu.Unlock()
	if durable || ended {
		release(durable)
	}
}

// await returns nil once it is safe to tell someone what was just read from
// the state: this master still led at that time, and record seq is in etcd.
func (c *committer) await(ctx context.Context, seq namespace.Seq) error {
	if !c.serving() {
		return ErrNotLeader
	}
	done := make(chan bool, 1)
	c.afterDurable(seq, func(durable bool) { done <- durable })
	c.kick.Send()
	select {
	case <-ctx.Done():
		return ctx.Err()
	case durable := <-done:
		if !durable {
			return ErrNotLeader
		}
		return nil
	}
}

// durably runs do under the cluster's lock, and then waits until what it changed or saw is durable.
func (c *committer) durably(ctx context.Context, do func() error) (err error) {
	seq := c.cluster.write(func() { err = do() })
	if err != nil {
		return err
	}
	return c.await(ctx, seq)
}

func (c *committer) releaseWaiters(seq namespace.Seq) {
	c.mu.Lock()
	c.durable.Store(uint64(seq))
	ready := c.waiters
	c.waiters = make([]waiter, 0, len(ready))
	n := 0
	for _, w := range ready {
		if w.seq <= seq {
			ready[n], n = w, n+1
		} else {
			c.waiters = append(c.waiters, w)
		}
	}
	c.mu.Unlock()
	for _, w := range ready[:n] {
		w.release(true)
	}
}

func (c *committer) abandonWaiters() {
	c.mu.Lock()
	waiters := c.waiters
	c.waiters, c.ended = nil, true
	c.mu.Unlock()
	for _, w := range waiters {
		w.release(false)
	}
}
