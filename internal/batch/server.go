package batch

import (
	"context"
	"errors"
	"io"
	"runtime"
	"sync"

	"github.com/flatdfs/flatdfs/internal/wake"
)

// ServerStream is the server's end of a stream.
type ServerStream[Req, Rep Message] struct {
	Peer Peer
	Recv func() ([]Req, error)
	Send func([]Tag, []Rep) error
}

// Call is a request that awaits its reply.
type Call[Req, Rep Message] struct {
	Request Req
	tag     Tag
	cost    int64
	out     *outbox[Rep]
}

// Reply answers the call. It never blocks. Call exactly one of Reply, ReplyThen and Drop.
func (c Call[Req, Rep]) Reply(reply Rep) { c.ReplyThen(reply, nil) }

// ReplyThen is Reply, and calls release once the reply's memory is no longer read.
func (c Call[Req, Rep]) ReplyThen(reply Rep, release func()) {
	c.out.put(outgoing[Rep]{c.tag, reply, c.cost, release})
}

// Drop leaves the call unanswered, for a handler that is ending the stream.
func (c Call[Req, Rep]) Drop() { c.out.retire([]outgoing[Rep]{{cost: c.cost}}) }

// Rest runs wait, during which the call holds only kept bytes of its caller's share, so that the stream's
// later calls are still read. It returns once the share has room for the whole call again, or the stream has ended.
func (c Call[Req, Rep]) Rest(kept int, wait func()) {
	c.out.account.rest(c.out.done, c.cost, min(int64(kept), c.cost), wait)
}

// Handler is a service on one stream.
type Handler[Req, Rep Message] struct {
	Budget *Budget
	// Cost estimates the bytes that a request and its reply occupy.
	Cost func(Req) int
	// Handle starts the calls that arrived together. It must not keep the slice.
	Handle func([]Call[Req, Rep])
}

// Serve runs a stream until it breaks or ctx ends. The stream must be torn down
// when it returns, as gRPC does.
func (h Handler[Req, Rep]) Serve(ctx context.Context, s ServerStream[Req, Rep]) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	out := &outbox[Rep]{account: h.Budget.open(ctx, s.Peer), wake: wake.New(), done: ctx}
	defer out.close()
	go func() {
		err := h.receive(ctx, s, out)
		if errors.Is(err, io.EOF) { // the caller has sent its last request; finish the replies
			out.account.awaitEmpty(ctx)
		}
		cancel(err)
	}()
	for {
		select {
		case <-ctx.Done():
			if err := context.Cause(ctx); !errors.Is(err, io.EOF) {
				return err
			}
			return nil
		case <-out.wake:
		}
		runtime.Gosched() // let replies that are nearly ready join this batch
		if err := out.flush(s.Send); err != nil {
			return err
		}
	}
}

func (h Handler[Req, Rep]) receive(ctx context.Context, s ServerStream[Req, Rep], out *outbox[Rep]) error {
	var calls []Call[Req, Rep]
	var costs []int64
	for next := Tag(0); ; {
		requests, err := s.Recv()
		if err != nil {
			return err
		}
		costs = costs[:0]
		for _, r := range requests {
			costs = append(costs, int64(h.Cost(r)))
		}
		for i := 0; i < len(requests); {
			taken, err := out.account.take(ctx, costs[i:])
			if err != nil {
				return err
			}
			for end := i + taken; i < end; i, next = i+1, next+1 {
				calls = append(calls, Call[Req, Rep]{requests[i], next, costs[i], out})
			}
			h.Handle(calls)
			clear(calls)
			calls = calls[:0]
		}
	}
}

type outgoing[Rep Message] struct {
	tag     Tag
	reply   Rep
	cost    int64
	release func()
}

type outbox[Rep Message] struct {
	account *account
	wake    wake.Signal
	done    context.Context //nolint:containedctx // the stream's lifetime

	mu     sync.Mutex
	queue  []outgoing[Rep]
	closed bool

	// Reused by flush.
	spare   []outgoing[Rep]
	tags    []Tag
	replies []Rep
}

func (o *outbox[Rep]) put(item outgoing[Rep]) {
	o.mu.Lock()
	if o.closed {
		o.mu.Unlock()
		o.retire([]outgoing[Rep]{item})
		return
	}
	o.queue = append(o.queue, item)
	first := len(o.queue) == 1
	o.mu.Unlock()
	if first {
		o.wake.Send()
	}
}

func (o *outbox[Rep]) flush(send func([]Tag, []Rep) error) (err error) {
	o.mu.Lock()
	items := o.queue
	o.queue, o.spare = o.spare, items[:0]
	o.mu.Unlock()
	for len(items) > 0 {
		n := 0
		for bytes := 0; n < len(items) && n < maxBatchCalls && bytes < maxBatchBytes; n++ {
			o.tags, o.replies = append(o.tags, items[n].tag), append(o.replies, items[n].reply)
			bytes += items[n].reply.SizeVT()
		}
		if err == nil {
			err = send(o.tags, o.replies)
		}
		clear(o.replies)
		o.tags, o.replies = o.tags[:0], o.replies[:0]
		o.retire(items[:n])
		items = items[n:]
	}
	return err
}

func (o *outbox[Rep]) retire(items []outgoing[Rep]) {
	var cost int64
	for _, item := range items {
		cost += item.cost
		if item.release != nil {
			item.release()
		}
	}
	clear(items)
	o.account.release(cost)
}

func (o *outbox[Rep]) close() {
	o.mu.Lock()
	items := o.queue
	o.queue, o.closed = nil, true
	o.mu.Unlock()
	o.retire(items)
}
