package metaclient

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

const (
	// maxSessionTries bounds how many sessions in a row may expire under one call.
	maxSessionTries = 3
	closeTimeout    = 2 * time.Second
)

// Session numbers a client's changes, so that the master can tell a repeated one from a new one.
// It also owns the client's grants and drafts, which the master drops when the session expires.
// A client opens a session with its first change.
type Session struct {
	client  *Client
	id      ident.Session
	key     uint64
	ttl     atomic.Int64 // a time.Duration
	expired atomic.Bool
	drafts  atomic.Uint64

	// The master remembers the outcome of every change from floor on. The window bounds how many those are.
	window *semaphore.Weighted
	mu     sync.Mutex
	floor  uint64 // the number of the oldest change that has not ended
	next   uint64
	ended  [wire.MaxSequenceWindow]bool
}

// InSession runs do, and runs it again in a new session if the old one turns out to have expired.
func (c *Client) InSession(ctx context.Context, do func(*Session) error) (err error) {
	for range maxSessionTries {
		var s *Session
		if s, err = c.currentSession(ctx); err == nil {
			err = do(s)
		}
		if !errors.Is(err, fserr.ErrSessionExpired) || errors.Is(err, fserr.ErrUnknownOutcome) {
			break
		}
	}
	return err
}

// Change makes a change that any session can make, because it names no grant and no draft. It keeps the request.
func (c *Client) Change(ctx context.Context, request *wire.Request) error {
	return c.InSession(ctx, func(s *Session) error {
		if request.Session != 0 { // the last attempt may still be read
			request = &wire.Request{Op: request.Op, At: request.At, ToAt: request.ToAt, Bucket: request.Bucket}
		}
		_, err := s.Change(ctx, request)
		return err
	})
}

func (c *Client) currentSession(ctx context.Context) (*Session, error) {
	for {
		if s := c.session.Load(); s != nil && !s.Expired() {
			return s, nil
		}
		if err := c.opening.Do(ctx, c.openSession); err != nil {
			return nil, err
		}
	}
}

func (c *Client) openSession() error {
	if s := c.session.Load(); s != nil && !s.Expired() {
		return nil
	}
	op := &wire.OpenSession{Owner: &wire.Owner{Uid: uint32(max(os.Getuid(), 0)), Gid: uint32(max(os.Getgid(), 0))}}
	op.ForMount = c.forMount
	reply, err := c.call(c.life, &wire.Request{Op: &wire.Request_OpenSession{OpenSession: op}})
	if err != nil {
		return err
	}
	s := &Session{
		client: c, id: ident.Session(reply.Session), key: reply.SessionKey,
		window: semaphore.NewWeighted(wire.MaxSequenceWindow), floor: 1, next: 1,
	}
	s.ttl.Store(reply.SessionTtlNanos)
	c.session.Store(s)
	c.Go(s.keepAlive)
	return nil
}

// Expired reports whether the master has said that the session is over.
func (s *Session) Expired() bool { return s.expired.Load() }

// NewDraft returns a number that no draft of this session has had.
func (s *Session) NewDraft() uint64 { return s.drafts.Add(1) }

// Change gives a request the session's next number, and sends it until a leader answers.
func (s *Session) Change(ctx context.Context, request *wire.Request) (*wire.Reply, error) {
	if err := s.window.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	s.mu.Lock()
	s.assign(request)
	s.mu.Unlock()
	defer s.end(request.Sequence)
	s.issueTicket(ctx, request, nil, nil)
	reply, err := s.Call(ctx, request)
	if reply != nil && !errors.Is(err, fserr.ErrUnknownOutcome) {
		s.issueTicket(ctx, request, reply, err)
	}
	return reply, err
}

// assign makes a request the next change. The caller must hold mu and a place in the window, and end the change later.
func (s *Session) assign(request *wire.Request) {
	request.Session, request.SessionKey, request.Sequence, request.Floor = uint64(s.id), s.key, s.next, s.floor
	s.next++
}

// Release makes a change that gives a grant or a draft back. It keeps trying however long the cluster
// is unavailable, because the session outlives an outage, and the master would keep them for as long.
func (s *Session) Release(ctx context.Context, request *wire.Request) {
	for {
		_, err := s.Change(ctx, &wire.Request{Op: request.Op})
		if !errors.Is(err, fserr.ErrUnavailable) || retry.Sleep(ctx, time.Second) != nil {
			return
		}
	}
}

// Call sends a request that is harmless to repeat, in the session's name, until a leader answers.
func (s *Session) Call(ctx context.Context, request *wire.Request) (*wire.Reply, error) {
	request.Session, request.SessionKey = uint64(s.id), s.key
	reply, err := s.client.call(ctx, request)
	return reply, s.noteExpiry(err)
}

// Try is Call with one attempt. It is for a caller that must know when the attempt that was answered began.
func (s *Session) Try(ctx context.Context, request *wire.Request) (*wire.Reply, error) {
	request.Session, request.SessionKey = uint64(s.id), s.key
	reply, err := s.client.calls.Call(ctx, request)
	if err != nil {
		return nil, unavailable(err)
	}
	return reply, s.noteExpiry(s.client.received(reply, false))
}

func (s *Session) noteExpiry(err error) error {
	if errors.Is(err, fserr.ErrSessionExpired) {
		s.expired.Store(true)
	}
	return err
}

// end notes that a change will not be sent again, and raises the floor as far as that allows.
func (s *Session) end(sequence uint64) {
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

// Every calls do five times in each timeout of the session, until the session expires or ctx ends.
func (s *Session) Every(ctx context.Context, do func()) {
	for !s.Expired() && retry.Sleep(ctx, max(time.Duration(s.ttl.Load()), time.Second)/5) == nil {
		do()
	}
}

func (s *Session) keepAlive(ctx context.Context) {
	s.Every(ctx, func() {
		reply, err := s.Call(ctx, &wire.Request{Op: &wire.Request_KeepAlive{KeepAlive: &wire.KeepAlive{}}})
		if err == nil {
			s.ttl.Store(reply.SessionTtlNanos)
		}
	})
}

// close tries once. If that fails, the session expires.
func (s *Session) close(clean bool) {
	ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
	defer cancel()
	op := &wire.Request_CloseSession{CloseSession: &wire.CloseSession{Clean: clean}}
	_, _ = s.client.calls.Call(ctx, &wire.Request{Session: uint64(s.id), SessionKey: s.key, Op: op})
}
