package leader

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/flatdfs/flatdfs/internal/batch"
	"github.com/flatdfs/flatdfs/internal/creds"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/internal/xattr"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

type call = batch.Call[*wire.Request, *wire.Reply]

// callStream is one client's stream of calls.
type callStream struct {
	term   *Term
	done   context.Context //nolint:containedctx // the stream's lifetime
	hangUp context.CancelCauseFunc
	caller creds.Identity
	held   heldChanges
	reader reader
}

// Calls serves a client's stream until it ends or the term does.
func (t *Term) Calls(stream wire.Master_CallsServer) error {
	ctx, cancel := context.WithCancelCause(stream.Context())
	defer cancel(nil)
	defer context.AfterFunc(t.ctx, func() { cancel(ErrNotLeader) })()
	caller := rpc.Caller(ctx)
	s := &callStream{term: t, done: ctx, hangUp: cancel, caller: caller, reader: newReader(t.cluster, caller.Root)}
	handler := batch.Handler[*wire.Request, *wire.Reply]{Budget: t.budget, Cost: cost, Handle: s.handle}
	pack := func(tags []batch.Tag, replies []*wire.Reply) *wire.CallReplies {
		return &wire.CallReplies{Tags: tags, Replies: replies}
	}
	return handler.Serve(ctx, rpc.ServerStream[*wire.Request](stream, pack))
}

// cost estimates the memory that a call takes. It allows for the largest reply
// to a listing, and for a typical one to other calls, whose replies are rarely large.
func cost(r *wire.Request) int {
	reply := 3 << 10
	switch r.Op.(type) {
	case *wire.Request_List, *wire.Request_Extents, *wire.Request_ListVolumes:
		return 1<<20 + r.SizeVT()
	case *wire.Request_ReserveInodes:
		reply = 32 << 10
	case *wire.Request_Lookup:
		if r.GetLookup().WithXattrs {
			reply += 2 * xattr.MaxSetLength
		}
	}
	return reply + 4*r.SizeVT() + 2*rpc.DecodedSize(r)
}

func (s *callStream) handle(calls []call) {
	arrived := time.Now()
	for _, c := range calls {
		if !s.holdBack(c, arrived) {
			s.run(c, arrived)
		}
	}
	s.term.committer.kick.Send()
}

// run executes a call, and answers it once that is safe. It does not wait for that.
func (s *callStream) run(c call, arrived time.Time) {
	reply, seq := s.execute(c.Request)
	// The lease is checked after the read, not before. This process could freeze in between for long enough
	// that another master is elected and commits a change, which the reply would then miss.
	if !s.term.Serving() {
		s.abandon(c)
	} else if s.term.committer.isDurable(seq) {
		s.answer(c, reply, arrived)
	} else {
		s.term.committer.afterDurable(seq, func(durable bool) {
			if durable {
				s.answer(c, reply, arrived)
			} else {
				s.abandon(c)
			}
		})
	}
}

func (s *callStream) answer(c call, reply *wire.Reply, arrived time.Time) {
	if c.Request.GetPing() == nil {
		s.term.cfg.Metrics.answered(c.Request, reply, time.Since(arrived))
	}
	c.Reply(reply)
}

// abandon ends the stream without an answer, since the change may yet be durable.
// The client then sends the same call to the next leader.
func (s *callStream) abandon(c call) {
	s.hangUp(ErrNotLeader)
	c.Drop()
}

// execute returns a request's reply, and the record that must be durable before it is sent.
func (s *callStream) execute(r *wire.Request) (*wire.Reply, namespace.Seq) {
	reply, c := new(wire.Reply), s.term.cluster
	if isRead(r) {
		c.mu.RLock()
		defer c.mu.RUnlock()
		seq, err := s.reader.read(r, reply)
		if err != nil {
			return &wire.Reply{Error: fserr.ToWire(err)}, c.state.Latest()
		}
		return reply, seq
	}
	if err := mayChange(s.caller.Role, r); err != nil {
		return &wire.Reply{Error: fserr.ToWire(err)}, 0
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	before := c.state.PendingSize()
	reply.Error = fserr.ToWire(s.term.change(s.caller.Root, r, reply))
	s.term.room.LogThrottle.Charge(c.state.PendingSize() - before + r.SizeVT())
	return reply, c.state.Latest()
}

func mayChange(role creds.Role, r *wire.Request) error {
	least, what := creds.Writer, "a change"
	switch r.Op.(type) {
	case nil:
		return fserr.New(errors.ErrUnsupported, "the master is older than this client; upgrade it")
	case *wire.Request_SetVolume, *wire.Request_RemoveVolume, *wire.Request_RotateKey:
		least, what = creds.Admin, "this"
	}
	if !role.Covers(least) {
		return fserr.New(syscall.EACCES, "%s needs the credentials of %q, and these are of %q", what, least, role)
	}
	return nil
}
