package metaclient

import (
	"context"
	"time"

	"github.com/flatdfs/flatdfs/internal/retry"
)

// The layers above use these for their own retries and background work, so that one Close ends them all.

// Context ends when the client is closed. It is for work that several callers share.
func (c *Client) Context() context.Context { return c.life }

// Go runs work in the background, unless the client is closed. Close ends its context and waits for it.
func (c *Client) Go(work func(context.Context)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.closed {
		c.background.Go(func() { work(c.life) })
	}
}

// Patience returns how long a call may keep trying.
func (c *Client) Patience() time.Duration { return c.patience }

// Pause waits before another attempt. Once the attempts have gone on for
// limit, or for the client's patience if that is less, it returns failure instead.
func (c *Client) Pause(ctx context.Context, pacer *retry.Pacer, limit time.Duration, failure error) error {
	switch {
	case c.life.Err() != nil:
		return errClosed
	case ctx.Err() == nil && pacer.Elapsed() >= min(limit, c.patience):
		return failure
	default:
		return pacer.Wait(ctx)
	}
}
