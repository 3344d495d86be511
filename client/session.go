package client

import (
	"context"
	"errors"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// maxSessionTries bounds how many sessions in a row may expire under one call.
const maxSessionTries = 3

// session lets the master tell a repeated change from a new one, and drop what
// a dead client left behind. A client opens one with its first change.
type session struct {
	client  *Client
	id      ident.Session
	key     uint64
	expired atomic.Bool
	drafts  atomic.Uint64
	grants  grants

	window *semaphore.Weighted // one for each number from floor to next
	mu     sync.Mutex
	floor  uint64 // the oldest call that has not ended
	next   uint64
	ended  [wire.MaxSequenceWindow]bool
}

func (c *Client) currentSession(ctx context.Context) (*session, error) {
	for {
		if s := c.session.Load(); s != nil && !s.expired.Load() {
			return s, nil
		}
		if err := shared(ctx, &c.opening, c.openSession); err != nil {
			return nil, err
		}
	}
}

func (c *Client) openSession() error {
	if s := c.session.Load(); s != nil && !s.expired.Load() {
		return nil
	}
	owner := &wire.Owner{Uid: uint32(max(os.Getuid(), 0)), Gid: uint32(max(os.Getgid(), 0))}
	reply, err := c.call(c.life, &wire.Request{Op: &wire.Request_OpenSession{OpenSession: &wire.OpenSession{Owner: owner}}})
	if err != nil {
		return err
	}
	s := &session{client: c, id: ident.Session(reply.Session), key: reply.SessionKey, window: semaphore.NewWeighted(wire.MaxSequenceWindow), floor: 1, next: 1}
	s.grants.session = s
	c.session.Store(s)
	c.spawn(func(ctx context.Context) { s.keepAlive(ctx, time.Duration(reply.SessionTtlNanos)) })
	return nil
}

// inSession runs do, and again in a new session if the old one turns out to have expired.
func (c *Client) inSession(ctx context.Context, do func(*session) error) (err error) {
	for range maxSessionTries {
		var s *session
		if s, err = c.currentSession(ctx); err == nil {
			err = do(s)
		}
		if !errors.Is(err, fserr.ErrSessionExpired) || errors.Is(err, ErrUnknownOutcome) {
			break
		}
	}
	return err
}

// change makes a change that involves no blocks.
func (c *Client) change(ctx context.Context, request *wire.Request) error {
	return c.inSession(ctx, func(s *session) error {
		_, err := s.change(ctx, &wire.Request{Op: request.Op})
		return err
	})
}

func (s *session) change(ctx context.Context, request *wire.Request) (*wire.Reply, error) {
	if err := s.window.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	s.mu.Lock()
	request.Sequence, request.Floor = s.next, s.floor
	s.next++
	s.mu.Unlock()
	defer s.end(request.Sequence)
	return s.call(ctx, request)
}

// insist is for a change that gives something back, and is harmless to repeat.
// It outlasts any outage, since the session does too.
func (s *session) insist(ctx context.Context, request *wire.Request) {
	for {
		if _, err := s.change(ctx, &wire.Request{Op: request.Op}); !errors.Is(err, ErrUnavailable) || retry.Sleep(ctx, time.Second) != nil {
			return
		}
	}
}

func (s *session) call(ctx context.Context, request *wire.Request) (*wire.Reply, error) {
	request.Session, request.SessionKey = uint64(s.id), s.key
	reply, err := s.client.call(ctx, request)
	if errors.Is(err, fserr.ErrSessionExpired) {
		s.expired.Store(true)
	}
	return reply, err
}

func (s *session) end(sequence uint64) {
	s.mu.Lock()
	from := s.floor
	for s.ended[sequence%wire.MaxSequenceWindow] = true; s.ended[s.floor%wire.MaxSequenceWindow]; s.floor++ {
		s.ended[s.floor%wire.MaxSequenceWindow] = false
	}
	freed := s.floor - from
	s.mu.Unlock()
	if freed > 0 {
		s.window.Release(int64(freed))
	}
}

func (s *session) keepAlive(ctx context.Context, ttl time.Duration) {
	for !s.expired.Load() && retry.Sleep(ctx, max(ttl, time.Second)/5) == nil {
		s.grants.retireIfExpired()
		if reply, err := s.call(ctx, &wire.Request{Op: &wire.Request_KeepAlive{KeepAlive: &wire.KeepAlive{}}}); err == nil {
			ttl = time.Duration(reply.SessionTtlNanos)
		}
	}
}

// close tries once. If that fails, the session expires.
func (s *session) close() {
	ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
	defer cancel()
	op := &wire.Request_CloseSession{CloseSession: &wire.CloseSession{Clean: s.grants.clean()}}
	_, _ = s.client.calls.Call(ctx, &wire.Request{Session: uint64(s.id), SessionKey: s.key, Op: op})
}
