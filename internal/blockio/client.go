// Package blockio moves blocks to and from the chunkservers. For writes it keeps grants of block
// IDs in stock, and tries other disks when one fails. For reads it finds a good copy, and asks a
// second one when the first is slow. It knows nothing of files.
package blockio

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/flatdfs/flatdfs/internal/metaclient"
	"github.com/flatdfs/flatdfs/internal/rpc"
)

// Client holds the connections to the chunkservers, and what it has learned of their disks. It is safe
// for concurrent use.
type Client struct {
	meta     *metaclient.Client
	servers  rpc.Chunkservers
	suspects suspects
	// These are indexed by sizeClass.
	readTimes  [2]typicalTime
	writeTimes [2]shortestTime

	session   atomic.Pointer[Session]
	switching sync.Mutex // held while session is replaced
}

// New connects to a chunkserver only when it needs one.
func New(meta *metaclient.Client, dialer rpc.Dialer) *Client {
	return &Client{meta: meta, servers: rpc.Chunkservers{Dialer: dialer}}
}

// Close fails the transfers under way. It reports whether every block that the present session wrote was committed.
func (c *Client) Close() (clean bool) {
	c.servers.Close()
	s := c.session.Load()
	return s == nil || s.grants.clean()
}

// Session is a session with the master, together with its grants.
type Session struct {
	*metaclient.Session
	client *Client
	grants grants
}

// InSession runs do, and runs it again in a new session if the old one turns out to have expired.
func (c *Client) InSession(ctx context.Context, do func(*Session) error) error {
	return c.meta.InSession(ctx, func(s *metaclient.Session) error { return do(c.withGrants(s)) })
}

// withGrants returns the same Session for as long as the master's session lasts.
func (c *Client) withGrants(inner *metaclient.Session) *Session {
	if s := c.session.Load(); s != nil && s.Session == inner {
		return s
	}
	c.switching.Lock()
	defer c.switching.Unlock()
	if s := c.session.Load(); s != nil && s.Session == inner {
		return s
	}
	s := &Session{Session: inner, client: c}
	s.grants.session = s
	if !inner.Expired() { // a caller that comes late with an old session must not displace the new one
		c.session.Store(s)
		c.meta.Go(func(ctx context.Context) { inner.Every(ctx, s.grants.retireIfExpired) })
	}
	return s
}
