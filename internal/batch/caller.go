// Package batch carries many concurrent calls over one long-lived stream.
// Whatever is waiting when the stream is free travels as one message, so a
// lone call is never delayed and a busy stream costs little per call.
package batch

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"sync"
	"time"

	"github.com/flatdfs/flatdfs/internal/wake"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// A batch takes no further call once it has reached either limit.
const (
	maxBatchBytes = 256 << 10
	maxBatchCalls = wire.MaxBatchCalls
)

// maxCallStalls limits, in stall periods, how long one call may stay unanswered while the server does answer
// others on the stream. Beyond that the stream counts as stalled too.
const maxCallStalls = 12

// ErrNotSent marks the failure of a call that no server can have seen.
var ErrNotSent = errors.New("not sent")

// ErrClosed is the failure of calls on a closed Caller.
var ErrClosed = errors.New("the connection is closed")

type notSent struct{ error }

func (e notSent) Unwrap() []error { return []error{e.error, ErrNotSent} }

// Tag is the position of a request in its stream.
type Tag = uint64

// Message is a request or a reply.
type Message interface{ SizeVT() int }

// ClientStream is the caller's end of a stream.
type ClientStream[Req, Rep Message] struct {
	Send func([]Req) error
	Recv func() ([]Tag, []Rep, error)
}

// Caller makes calls to one service. When its stream breaks, the calls on it
// fail and the next call opens another. It never repeats a call.
type Caller[Req, Rep Message] struct {
	open    func(context.Context) (ClientStream[Req, Rep], error)
	stall   time.Duration
	waiters sync.Pool

	mu      sync.Mutex
	current *stream[Req, Rep]
	closed  bool
	running sync.WaitGroup
}

// NewCaller returns a Caller that opens its streams with open. It fails a stream if calls are outstanding and
// the server sends no reply for the duration stall.
func NewCaller[Req, Rep Message](
	stall time.Duration, open func(context.Context) (ClientStream[Req, Rep], error),
) *Caller[Req, Rep] {
	return &Caller[Req, Rep]{open: open, stall: stall}
}

type call[Req, Rep Message] struct {
	request Req
	done    func(Rep, error)
}

// stream's fields are guarded by its Caller's mutex.
type stream[Req, Rep Message] struct {
	cancel  context.CancelCauseFunc
	wake    wake.Signal
	queue   []call[Req, Rep]
	pending map[Tag]func(Rep, error)
	nextTag Tag
	replies uint64
}

// Start queues a call. done runs once, and must not block. After a failure the
// request may still be read for a moment, so its memory must not be reused.
func (c *Caller[Req, Rep]) Start(request Req, done func(Rep, error)) {
	c.mu.Lock()
	if c.closed {
		c.mu.Unlock()
		var none Rep
		done(none, notSent{ErrClosed})
		return
	}
	s := c.current
	if s == nil {
		ctx, cancel := context.WithCancelCause(context.Background())
		s = &stream[Req, Rep]{cancel: cancel, wake: wake.New(), pending: map[Tag]func(Rep, error){}}
		c.current = s
		c.running.Go(func() { c.run(ctx, s) })
	}
	s.queue = append(s.queue, call[Req, Rep]{request, done})
	first := len(s.queue) == 1
	c.mu.Unlock()
	if first {
		s.wake.Send()
	}
}

// Call makes a call and waits for its reply.
func (c *Caller[Req, Rep]) Call(ctx context.Context, request Req) (reply Rep, err error) {
	if err := ctx.Err(); err != nil {
		return reply, notSent{err}
	}
	w, ok := c.waiters.Get().(*waiter[Rep])
	if !ok {
		w = &waiter[Rep]{results: make(chan result[Rep], 1)}
		w.done = func(reply Rep, err error) { w.results <- result[Rep]{reply, err} }
	}
	c.Start(request, w.done)
	select {
	case r := <-w.results:
		c.waiters.Put(w)
		return r.reply, r.err
	case <-ctx.Done():
		return reply, ctx.Err()
	}
}

type waiter[Rep Message] struct {
	results chan result[Rep]
	done    func(Rep, error)
}

type result[Rep Message] struct {
	reply Rep
	err   error
}

// Close fails the calls under way, and all later ones.
func (c *Caller[Req, Rep]) Close() {
	c.mu.Lock()
	c.closed = true
	if c.current != nil {
		c.current.cancel(ErrClosed)
	}
	c.mu.Unlock()
	c.running.Wait()
}

func (c *Caller[Req, Rep]) run(ctx context.Context, s *stream[Req, Rep]) {
	var loops sync.WaitGroup
	loops.Go(func() { s.cancel(c.watch(ctx, s)) })
	if transport, err := c.open(ctx); err != nil {
		s.cancel(err)
	} else {
		// A failed Send says only EOF; Recv then tells why.
		loops.Go(func() { c.send(ctx, s, transport) })
		s.cancel(c.receive(s, transport))
	}
	loops.Wait()

	c.mu.Lock()
	c.current = nil
	c.mu.Unlock()
	var none Rep
	for _, done := range s.pending {
		done(none, context.Cause(ctx))
	}
	for _, queued := range s.queue {
		queued.done(none, notSent{context.Cause(ctx)})
	}
}

func (c *Caller[Req, Rep]) send(ctx context.Context, s *stream[Req, Rep], transport ClientStream[Req, Rep]) {
	var requests []Req
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.wake:
		}
		runtime.Gosched() // let callers that are ready to run join this batch
		c.mu.Lock()
		for bytes := 0; len(requests) < len(s.queue) && len(requests) < maxBatchCalls && bytes < maxBatchBytes; {
			next := s.queue[len(requests)]
			requests, bytes = append(requests, next.request), bytes+next.request.SizeVT()
			s.pending[s.nextTag] = next.done
			s.nextTag++
		}
		left := copy(s.queue, s.queue[len(requests):])
		clear(s.queue[left:])
		s.queue = s.queue[:left]
		c.mu.Unlock()
		if left > 0 {
			s.wake.Send()
		}
		if len(requests) > 0 && transport.Send(requests) != nil {
			return
		}
		clear(requests)
		requests = requests[:0]
	}
}

func (c *Caller[Req, Rep]) receive(s *stream[Req, Rep], transport ClientStream[Req, Rep]) error {
	var waiting []func(Rep, error)
	for {
		tags, replies, err := transport.Recv()
		if err != nil {
			return err
		}
		if len(tags) != len(replies) {
			return fmt.Errorf("the server sent %d replies with %d tags", len(replies), len(tags))
		}
		c.mu.Lock()
		for _, tag := range tags {
			waiting = append(waiting, s.pending[tag])
			delete(s.pending, tag)
		}
		s.replies++
		c.mu.Unlock()
		for i, done := range waiting {
			if done != nil {
				done(replies[i], nil)
			}
		}
		clear(waiting)
		waiting = waiting[:0]
	}
}

// watch returns an error once the server has stalled. One ticker for the stream costs less than a timer for
// each call. It counts ticks instead of elapsed time, so that if this process is itself frozen for a while,
// it does not mistake that for a stalled server.
func (c *Caller[Req, Rep]) watch(ctx context.Context, s *stream[Req, Rep]) error {
	const ticksPerStall = 4
	tick := time.NewTicker(c.stall / ticksPerStall)
	defer tick.Stop()
	var replies uint64
	var overdue Tag // calls before this one are older than maxCallStalls
	for ticks, silent := 1, 0; silent <= ticksPerStall; ticks++ {
		select {
		case <-ctx.Done():
			return nil
		case <-tick.C:
		}
		c.mu.Lock()
		if silent++; s.replies != replies || len(s.pending)+len(s.queue) == 0 {
			replies, silent = s.replies, 0
		}
		if ticks%(maxCallStalls*ticksPerStall) == 0 {
			for tag := range s.pending {
				if tag < overdue {
					silent = ticksPerStall + 1
				}
			}
			overdue = s.nextTag
		}
		c.mu.Unlock()
	}
	return fmt.Errorf("no answer for %v", c.stall)
}
