package metaclient

import (
	"context"
	"errors"
	"time"

	"github.com/flatdfs/flatdfs/internal/batch"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/protocol"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// masterStall is how long a leader may be silent before the client looks
// for another. By then a leader that is frozen has about lost its lease.
const masterStall = 3 * time.Second

func (c *Client) openStream(ctx context.Context) (none batch.ClientStream[*wire.Request, *wire.Reply], err error) {
	leader, err := c.masters.Leader(ctx)
	if err != nil {
		return none, err
	}
	// A backup of format 1 may have been restored, under older masters. Failing has the waiting calls check again.
	if c.format2.Load() {
		if format, err := formatOf(ctx, leader); err != nil {
			return none, err
		} else if format < 2 {
			c.format2.Store(false)
			return none, errors.New("the namespace has gone back to an older format")
		}
	}
	stream, err := leader.Calls(ctx)
	pack := func(requests []*wire.Request) *wire.CallBatch { return &wire.CallBatch{Requests: requests} }
	return rpc.ClientStream[*wire.Request, *wire.Reply](stream, pack), err
}

// formatOf pings on a stream of its own.
func formatOf(ctx context.Context, leader wire.MasterClient) (uint32, error) {
	ctx, cancel := context.WithTimeout(ctx, masterStall)
	defer cancel()
	stream, err := leader.Calls(ctx)
	if err == nil {
		err = stream.Send(&wire.CallBatch{Requests: []*wire.Request{newPing()}})
	}
	if err != nil {
		return 0, err
	}
	replies, err := stream.Recv()
	if err != nil || len(replies.Replies) == 0 {
		return 0, err
	}
	return replies.Replies[0].Format, nil
}

func newPing() *wire.Request { return &wire.Request{Op: &wire.Request_Ping{Ping: new(wire.Ping)}} }

// call sends a request until a leader answers it. That is safe for a change
// too, which takes effect once however often it arrives.
func (c *Client) call(ctx context.Context, request *wire.Request) (*wire.Reply, error) {
	return c.resend(ctx, request, false)
}

// CheckFormat2 fails, with the reason, unless the namespace is in format 2 or later. Every call that needs
// that makes this check by itself, since an older master would ignore a part of its request.
func (c *Client) CheckFormat2(ctx context.Context) error {
	if c.format2.Load() {
		return nil
	}
	reply, err := c.call(ctx, newPing())
	switch {
	case err != nil && !errors.Is(err, errors.ErrUnsupported):
		return err
	case reply.GetFormat() == 0:
		return fserr.New(errors.ErrUnsupported, "the master is older than this client; upgrade all masters")
	case reply.Format < 2:
		return fserr.New(errors.ErrUnsupported, "this needs format 2 of the namespace, and %s", reply.FormatHeldBecause)
	}
	c.format2.Store(true)
	return nil
}

// resend is call for a request that may have been sent before.
func (c *Client) resend(ctx context.Context, request *wire.Request, mayHaveRun bool) (*wire.Reply, error) {
	var pacer retry.Pacer
	for {
		if c.life.Err() != nil {
			return nil, withOutcome(errClosed, mayHaveRun)
		}
		if !c.format2.Load() && protocol.NeedsFormat2(request) {
			if err := c.CheckFormat2(ctx); err != nil {
				return nil, withOutcome(err, mayHaveRun)
			}
		}
		reply, err := c.calls.Call(ctx, request)
		if err == nil {
			return reply, c.received(reply, mayHaveRun)
		}
		mayHaveRun = mayHaveRun || request.Sequence != 0 && !errors.Is(err, batch.ErrNotSent)
		if err := c.Pause(ctx, &pacer, c.patience, unavailable(err)); err != nil {
			return nil, withOutcome(err, mayHaveRun)
		}
	}
}

// received takes note of a reply, and returns its error.
func (c *Client) received(reply *wire.Reply, sentBefore bool) error {
	c.sets.learn(reply.Sets)
	// If the session has expired, the master no longer knows whether an earlier attempt took effect.
	forgotten := reply.Error.GetCode() == wire.Code_CODE_SESSION_EXPIRED
	return withOutcome(fserr.FromWire(reply.Error), sentBefore && forgotten)
}
