// Package client is the Go SDK of FlatDFS. It reads like package os, with a
// context first.
//
// A Client is safe for concurrent use, and fastest that way: concurrent calls
// share streams, batches and flushes by themselves. Make one and keep it.
//
// A write that has returned is on stable storage, on every copy. Operations on
// names are linearizable. A file appears whole, at Close or Sync, and a reader
// sees the one version that it opened.
//
// Paths are separated by slashes and start at the root, with or without a
// leading slash. A name is any 1 to 255 bytes but "/" and NUL; a path has up to
// 4,096 bytes. Writing a file creates its missing parent directories.
package client

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/flatdfs/flatdfs/internal/batch"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// DefaultAddress is where a master listens unless it is told otherwise.
const DefaultAddress = "127.0.0.1:7400"

const (
	defaultPatience = 30 * time.Second
	// dialPatience lets a master that was started a moment ago open its port.
	dialPatience = 3 * time.Second
	closeTimeout = 2 * time.Second
)

// Client is a connection to a FlatDFS cluster.
type Client struct {
	patience time.Duration
	masters  *rpc.Masters
	calls    *batch.Caller[*wire.Request, *wire.Reply]
	servers  rpc.Chunkservers

	sets       setCache
	suspects   suspects
	readTimes  [2]latency // of small and of bulk reads
	writeTimes [2]quickest
	session    atomic.Pointer[session]
	opening    singleflight.Group
	appends    appendLocks

	life       context.Context //nolint:containedctx // ends the work that no one call owns
	end        context.CancelFunc
	mu         sync.Mutex // orders spawn against Close
	closed     bool
	background sync.WaitGroup
}

// Dial connects to a cluster, given the host:port of one master, or of several
// with commas between them. The context bounds only the dialling.
func Dial(ctx context.Context, addresses string, options ...Option) (*Client, error) {
	list, err := rpc.SplitAddresses(addresses)
	if err != nil {
		return nil, fserr.New(fserr.ErrInvalid, "%v", err)
	}
	s := settings{patience: defaultPatience}
	for _, option := range options {
		if err := option(&s); err != nil {
			return nil, err
		}
	}
	c := &Client{patience: s.patience, masters: rpc.NewMasters(s.dialer, list)}
	c.servers.Dialer = s.dialer
	c.life, c.end = context.WithCancel(context.Background())
	c.calls = batch.NewCaller(masterStall, c.openCalls)
	if err := c.awaitLeader(ctx); err != nil {
		_ = c.Close()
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

// Close ends the client. Calls under way fail, and what open files have not
// committed is dropped.
func (c *Client) Close() error {
	c.mu.Lock()
	closed := c.closed
	c.closed = true
	c.mu.Unlock()
	if closed {
		return errClientClosed
	}
	c.end()
	c.servers.Close()
	if s := c.session.Load(); s != nil {
		s.close()
	}
	c.calls.Close()
	c.background.Wait()
	c.masters.Close()
	return nil
}

// spawn runs work in the background, unless the client is closed.
func (c *Client) spawn(work func(context.Context)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.closed {
		c.background.Go(func() { work(c.life) })
	}
}

// shared waits for work that concurrent callers need done only once. It goes on if they give up.
func shared(ctx context.Context, group *singleflight.Group, work func() error) error {
	select {
	case result := <-group.DoChan("", func() (any, error) { return nil, work() }):
		return result.Err
	case <-ctx.Done():
		return ctx.Err()
	}
}
