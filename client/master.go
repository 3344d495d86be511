package client

import (
	"context"
	"errors"
	"time"

	"github.com/flatdfs/flatdfs/internal/batch"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// masterStall is about when a frozen leader has lost its lease.
const masterStall = 3 * time.Second

func (c *Client) openCalls(ctx context.Context) (none batch.ClientStream[*wire.Request, *wire.Reply], err error) {
	leader, err := c.masters.Leader(ctx)
	if err != nil {
		return none, err
	}
	s, err := leader.Calls(ctx)
	return rpc.ClientStream[*wire.Request, *wire.Reply](s, func(r []*wire.Request) *wire.CallBatch { return &wire.CallBatch{Requests: r} }), err
}

// call sends a request until a leader answers it. That is safe for a change
// too, which takes effect once however often it arrives.
func (c *Client) call(ctx context.Context, request *wire.Request) (*wire.Reply, error) {
	var pacer retry.Pacer
	mayHaveRun := false
	for {
		if c.life.Err() != nil {
			return nil, outcome(errClientClosed, mayHaveRun)
		}
		reply, err := c.calls.Call(ctx, request)
		if err == nil {
			c.sets.learn(reply.Sets)
			// With the session, the master has forgotten what became of an earlier copy.
			return reply, outcome(fserr.FromWire(reply.Error), mayHaveRun && reply.Error.GetCode() == wire.Code_CODE_SESSION_EXPIRED)
		}
		mayHaveRun = mayHaveRun || request.Sequence != 0 && !errors.Is(err, batch.ErrNotSent)
		if err := c.pause(ctx, &pacer, c.patience, unavailable(err)); err != nil {
			return nil, outcome(err, mayHaveRun)
		}
	}
}

func outcome(err error, unknown bool) error {
	if unknown {
		return unknownOutcome{err}
	}
	return err
}

// pause waits before another attempt, or returns why there will be none.
func (c *Client) pause(ctx context.Context, pacer *retry.Pacer, limit time.Duration, failure error) error {
	switch {
	case c.life.Err() != nil:
		return errClientClosed
	case ctx.Err() == nil && pacer.Elapsed() >= min(limit, c.patience):
		return failure
	default:
		return pacer.Wait(ctx)
	}
}

// askLeader repeats a call that is harmless to repeat until a leader answers it.
func (c *Client) askLeader(ctx context.Context, ask func(wire.MasterClient) error) error {
	for pacer := new(retry.Pacer); ; {
		leader, err := c.masters.Leader(ctx)
		if err == nil {
			err = ask(leader)
		}
		if denied := rpc.Denied(err); err == nil || denied != nil {
			return denied
		}
		if err := c.pause(ctx, pacer, c.patience, unavailable(err)); err != nil {
			return err
		}
	}
}
