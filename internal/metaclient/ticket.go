package metaclient

import (
	"context"
	"errors"
	"math"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// Ticket lets another process settle a session, and one of its changes, after the session's own process has ended.
type Ticket struct {
	Session  ident.Session
	Key      uint64
	Sequence uint64 // of the change, or 0
}

// Ticket returns one for the session.
func (s *Session) Ticket() Ticket { return Ticket{Session: s.id, Key: s.key} }

type ticketKey struct{}

// WithTickets has each change that a mount makes under ctx, other than those for grants, passed to take before it
// is sent.
func WithTickets(ctx context.Context, take func(Ticket)) context.Context {
	return context.WithValue(ctx, ticketKey{}, take)
}

func (s *Session) issueTicket(ctx context.Context, request *wire.Request) {
	if request.Tenure == 0 {
		return
	}
	if take, ok := ctx.Value(ticketKey{}).(func(Ticket)); ok {
		take(Ticket{s.id, s.key, request.Sequence})
	}
}

// Settle tells whether a ticket's change has taken effect, and which inode it made or wrote. If it has not, it
// never will. The error is fserr.ErrUnknownOutcome if the master no longer remembers.
func (c *Client) Settle(ctx context.Context, t Ticket) (_ ident.Inode, tookEffect bool, _ error) {
	// The master answers a repeated number with the first outcome. Otherwise it refuses the tenure, and records that.
	reply, err := c.call(ctx, &wire.Request{
		Session: uint64(t.Session), SessionKey: t.Key, Sequence: t.Sequence, Tenure: math.MaxUint64,
		Op: &wire.Request_Discard{Discard: new(wire.Discard)},
	})
	if reply == nil || errors.Is(err, fserr.ErrSessionExpired) || errors.Is(err, fserr.ErrInvalid) {
		return 0, false, unknownOutcome{err}
	}
	return ident.Inode(reply.Entry.GetInode()), err == nil, nil
}

// CloseSession ends a ticket's session, with its grants and pins.
func (c *Client) CloseSession(ctx context.Context, t Ticket) error {
	op := &wire.Request_CloseSession{CloseSession: new(wire.CloseSession)}
	_, err := c.call(ctx, &wire.Request{Session: uint64(t.Session), SessionKey: t.Key, Op: op})
	return err
}
