package metaclient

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

// masterStall is how long a leader may be silent before the client looks
// for another. By then a leader that is frozen has about lost its lease.
const masterStall = 3 * time.Second

func (c *Client) openStream(ctx context.Context) (none batch.ClientStream[*wire.Request, *wire.Reply], err error) {
	leader, err := c.masters.Leader(ctx)
	if err != nil {
		return none, err
	}
	stream, err := leader.Calls(ctx)
	pack := func(requests []*wire.Request) *wire.CallBatch { return &wire.CallBatch{Requests: requests} }
	return rpc.ClientStream[*wire.Request, *wire.Reply](stream, pack), err
}

// call sends a request until a leader answers it. That is safe for a change
// too, which takes effect once however often it arrives.
func (c *Client) call(ctx context.Context, request *wire.Request) (*wire.Reply, error) {
	var pacer retry.Pacer
	mayHaveRun := false
	for {
		if c.life.Err() != nil {
			return nil, withOutcome(errClosed, mayHaveRun)
		}
		reply, err := c.calls.Call(ctx, request)
		if err == nil {
			c.sets.learn(reply.Sets)
			// If the session has expired, the master no longer knows whether an earlier attempt took effect.
			forgotten := reply.Error.GetCode() == wire.Code_CODE_SESSION_EXPIRED
			return reply, withOutcome(fserr.FromWire(reply.Error), mayHaveRun && forgotten)
		}
		mayHaveRun = mayHaveRun || request.Sequence != 0 && !errors.Is(err, batch.ErrNotSent)
		if err := c.Pause(ctx, &pacer, c.patience, unavailable(err)); err != nil {
			return nil, withOutcome(err, mayHaveRun)
		}
	}
}
