// Package metaclient makes calls to the leading master. It finds the leader, sends concurrent
// calls in batches, and repeats a call across a failover. Changes are made in a session, which
// ensures that a repeated change takes effect once.
//
// It is the lowest of the client's layers, so it also owns what they share: how long a call keeps
// trying, and the background work that ends when the client is closed.
package metaclient

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/flatdfs/flatdfs/internal/batch"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/internal/shared"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// dialPatience lets a master that was started a moment ago open its port.
const dialPatience = 3 * time.Second

// Config holds the settings of a Client.
type Config struct {
	Masters []string
	Dialer  rpc.Dialer
	// Patience is how long a call keeps trying while servers fail.
	Patience time.Duration
	// ForMount opens sessions as those of a mount, which a reader may have too.
	ForMount bool
}

// Client is a connection to whichever master leads. It is safe for concurrent use.
type Client struct {
	patience time.Duration
	forMount bool
	masters  *rpc.Masters
	calls    *batch.Caller[*wire.Request, *wire.Reply]
	sets     setCache
	session  atomic.Pointer[Session]
	opening  shared.Work
	// format2 is set once a master has shown that format. Only a restore can undo that; see openStream.
	format2 atomic.Bool

	life       context.Context //nolint:containedctx // ends the work that no one call owns
	end        context.CancelFunc
	mu         sync.Mutex // keeps Go from starting work that Close would not wait for
	closed     bool
	background sync.WaitGroup
}

// Dial returns once a master says that it leads. The context bounds only that wait.
func Dial(ctx context.Context, cfg Config) (*Client, error) {
	c := &Client{patience: cfg.Patience, forMount: cfg.ForMount, masters: rpc.NewMasters(cfg.Dialer, cfg.Masters)}
	c.life, c.end = context.WithCancel(context.Background())
	c.calls = batch.NewCaller(masterStall, c.openStream)
	if err := c.awaitLeader(ctx); err != nil {
		_ = c.Close(func() bool { return true })
		return nil, err
	}
	return c, nil
}

func (c *Client) awaitLeader(ctx context.Context) error {
	for pacer := new(retry.Pacer); ; {
		_, err := c.masters.Leader(ctx)
		if err == nil {
			return nil
		}
		limit := c.patience
		if errors.Is(err, rpc.ErrNoMaster) {
			limit = min(limit, dialPatience)
		} else if _, refused := errors.AsType[rpc.Refused](err); refused {
			limit = 0
		}
		if pacer.Elapsed() >= limit {
			return unavailable(err)
		}
		if stopped := pacer.Wait(ctx); stopped != nil {
			return fmt.Errorf("%w: %w", stopped, unavailable(err))
		}
	}
}

// Close fails the calls under way and ends the session. In between it calls stopWrites, which reports whether
// every block written in the session was committed. If so, the master need not search for the others.
func (c *Client) Close(stopWrites func() (clean bool)) error {
	c.mu.Lock()
	closed := c.closed
	c.closed = true
	c.mu.Unlock()
	if closed {
		return errClosed
	}
	c.end()
	clean := stopWrites()
	if s := c.session.Load(); s != nil {
		s.close(clean)
	}
	c.calls.Close()
	c.background.Wait()
	c.masters.Close()
	return nil
}
