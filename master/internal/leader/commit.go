package leader

import (
	"context"
	"time"

	"github.com/flatdfs/flatdfs/master/internal/journal"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
)

// waiter is an answer that is held back until a record is durable.
type waiter struct {
	seq     namespace.Seq
	release func(durable bool)
}

// commitLoop writes the journal. All changes made while one write is in flight
// form the next record, so no timer delays a lone change.
func (t *Term) commitLoop() error {
	round := checkpointRound{endedAt: time.Now()}
	again := time.NewTimer(0) // for a checkpoint that waits for room
	defer again.Stop()
	for {
		select {
		case <-t.ctx.Done():
			return nil
		case <-t.kick:
		case <-again.C:
		}
		var room int64
		if round.active() {
			room = t.pageRoom()
		}
		t.mu.Lock()
		seq := t.state.Latest()
		record, dead := t.state.Cut()
		if record != nil {
			round.recordAt = time.Now()
		}
		pages, checkpointed := round.step(t.state, t.journal, t.checkpointDue(&round), min(stepBytes, room))
		t.mu.Unlock()

		encoded, pageBytes := encodePages(pages)
		b := journal.Batch{Pages: encoded, Checkpointed: checkpointed}
		if record != nil {
			b.Record, b.Epoch = record.Encode(), record.Meta.Epoch
		}
		began := time.Now()
		if err := t.journal.Append(t.ctx, b); err != nil {
			return err
		}
		if record != nil {
			t.cfg.Metrics.logWrites.Observe(time.Since(began).Seconds())
		}
		t.releaseWaiters(seq)
		t.condemn(dead)

		if len(pages) > 0 || checkpointed != 0 {
			t.wrotePages(pageBytes, checkpointed != 0)
		}
		t.logThrottle.hold(t.logIsAhead(&round))
		if round.active() && t.pageRoom() > 0 {
			t.kick.Send()
		} else if round.active() {
			again.Reset(5 * throttlePoll)
		}
	}
}

// afterDurable calls release once record seq is in etcd, or the term has ended.
func (t *Term) afterDurable(seq namespace.Seq, release func(durable bool)) {
	t.waitMu.Lock()
	durable, ended := seq <= namespace.Seq(t.durable.Load()), t.ended
	if !durable && !ended {
		t.waiters = append(t.waiters, waiter{seq, release})
	}
	t.waitMu.Unlock()
	if durable || ended {
		release(durable)
	}
}

// settle waits until what was just read from the state may be told.
func (t *Term) settle(ctx context.Context, seq namespace.Seq) error {
	if !t.Serving() {
		return ErrNotLeader
	}
	done := make(chan bool, 1)
	t.afterDurable(seq, func(durable bool) { done <- durable })
	t.kick.Send()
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

func (t *Term) releaseWaiters(seq namespace.Seq) {
	t.waitMu.Lock()
	t.durable.Store(uint64(seq))
	ready := t.waiters
	t.waiters = make([]waiter, 0, len(ready))
	n := 0
	for _, w := range ready {
		if w.seq <= seq {
			ready[n], n = w, n+1
		} else {
			t.waiters = append(t.waiters, w)
		}
	}
	t.waitMu.Unlock()
	for _, w := range ready[:n] {
		w.release(true)
	}
}

func (t *Term) abandonWaiters() {
	t.waitMu.Lock()
	waiters := t.waiters
	t.waiters, t.ended = nil, true
	t.waitMu.Unlock()
	for _, w := range waiters {
		w.release(false)
	}
}

// durably runs do under the lock, and waits until what it did or saw is durable.
func (t *Term) durably(ctx context.Context, do func() error) error {
	t.mu.Lock()
	err := do()
	seq := t.state.Latest()
	t.mu.Unlock()
	if err != nil {
		return err
	}
	return t.settle(ctx, seq)
}
