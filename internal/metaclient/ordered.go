package metaclient

import (
	"context"
	"errors"

	"github.com/flatdfs/flatdfs/internal/batch"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// maxOrdered is how many changes InOrder has under way at once.
const maxOrdered = wire.MaxBatchCalls

// InOrder makes changes that depend on each other, without waiting for one before it sends the next. They
// take effect in order, and none does after one has failed. It returns the replies of those that are known
// to have taken effect. If the error is an unknown outcome, some that directly follow those may have too.
func (s *Session) InOrder(ctx context.Context, requests []*wire.Request) (replies []*wire.Reply, err error) {
	for len(requests) > 0 && err == nil {
		part := requests[:min(len(requests), maxOrdered)]
		replies, err = s.pipeline(ctx, part, replies)
		requests = requests[len(part):]
	}
	return replies, s.noteExpiry(err)
}

type sent struct {
	reply *wire.Reply
	err   error
}

func (s *Session) pipeline(
	ctx context.Context, requests []*wire.Request, replies []*wire.Reply,
) ([]*wire.Reply, error) {
	c := s.client
	if err := c.CheckFormat2(ctx); err != nil {
		return replies, err
	}
	// No change ends before all have, so the master keeps the outcome of each for the next one.
	if err := s.window.Acquire(ctx, int64(len(requests))); err != nil {
		return replies, err
	}
	s.mu.Lock()
	for i, r := range requests {
		if s.assign(r); i > 0 {
			r.After = requests[i-1].Sequence
		}
		defer s.end(r.Sequence)
	}
	s.mu.Unlock()

	results, repeated := c.startAll(requests), false
	for i, r := range requests {
		var first sent
		select {
		case first = <-results[0]:
			results = results[1:]
		case <-ctx.Done():
			return replies, unknownOutcome{ctx.Err()}
		}
		reply, err := first.reply, first.err
		if err != nil || reply.Error.GetCode() == wire.Code_CODE_OUT_OF_ORDER {
			// The stream broke. All before this one have succeeded, so it can be sent by itself.
			// Once it is through, the rest go again together.
			reply, err = c.resend(ctx, r, repeated || err != nil && !errors.Is(err, batch.ErrNotSent))
			if err == nil {
				results, repeated = c.startAll(requests[i+1:]), true
			}
		} else {
			err = c.received(reply, repeated)
		}
		if err != nil {
			return replies, err
		}
		replies = append(replies, reply)
	}
	return replies, nil
}

// startAll sends each request once, and returns where its result will arrive.
func (c *Client) startAll(requests []*wire.Request) []chan sent {
	results := make([]chan sent, len(requests))
	for i, r := range requests {
		results[i] = make(chan sent, 1)
		c.calls.Start(r, func(reply *wire.Reply, err error) { results[i] <- sent{reply, err} })
	}
	return results
}

// ReserveInodes returns some inode numbers that only this session can use, each once, as a request's NewInode.
func (s *Session) ReserveInodes(ctx context.Context) ([]ident.Inode, error) {
	reply, err := s.Change(ctx, &wire.Request{Op: &wire.Request_ReserveInodes{ReserveInodes: new(wire.ReserveInodes)}})
	return ident.Convert[ident.Inode](reply.GetInodes()), NoEffect(err)
}
