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
	// The master forgets an outcome soon after it has told it, so from then on the ticket carries it.
	Answered   bool        `json:",omitempty"`
	TookEffect bool        `json:",omitempty"`
	Made       ident.Inode `json:",omitempty"`
}

// Ticket returns one for the session.
func (s *Session) Ticket() Ticket { return Ticket{Session: s.id, Key: s.key} }

type ticketKey struct{}

// WithTickets has each change that a mount makes under ctx, other than those for grants, passed to take before it
// is sent, and again when it has been answered.
func WithTickets(ctx context.Context, take func(Ticket)) context.Context {
	return context.WithValue(ctx, ticketKey{}, take)
}

// issueTicket takes a nil reply for a change that is about to be sent.
func (s *Session) issueTicket(ctx context.Context, request *wire.Request, reply *wire.Reply, err error) {
	if request.Tenure == 0 {
		return
	}
	if take, ok := ctx.Value(ticketKey{}).(func(Ticket)); ok {
		t := Ticket{Session: s.id, Key: s.key, Sequence: request.Sequence}
		if reply != nil {
			t.Answered, t.TookEffect, t.Made = true, err == nil, ident.Inode(reply.Entry.GetInode())
		}
		take(t)
	}
}

// Settle tells whether a ticket's change has taken effect, and which inode it made or wrote. If it has not, it
// never will. The error is fserr.ErrUnknownOutcome if the master no longer remembers.
func (c *Client) Settle(ctx context.Context, t Ticket) (_ ident.Inode, tookEffect bool, _ error) {
	if t.Answered {
		return t.Made, t.TookEffect, nil
	}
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
