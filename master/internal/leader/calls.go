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
	"github.com/flatdfs/flatdfs/master/internal/lease"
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
	case *wire.Request_List, *wire.Request_Extents, *wire.Request_ListVolumes,
		*wire.Request_ListSnapshots, *wire.Request_Diff, *wire.Request_ListTrash:
		return 1<<20 + r.SizeVT()
	case *wire.Request_ReserveInodes, *wire.Request_Hold:
		reply = 32 << 10
	case *wire.Request_Lookup:
		if r.GetLookup().WithXattrs {
			reply += 2 * xattr.MaxSetLength
		}
	}
	return reply + requestCost(r)
}

func requestCost(r *wire.Request) int { return 4*r.SizeVT() + 2*rpc.DecodedSize(r) }

// parkedCost is for the goroutine of a call that waits for a lease.
const parkedCost = 4 << 10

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
	reply := newAnswer(c.Request)
	seq, wait := s.execute(c.Request, arrived, reply)
	if wait != nil {
		go s.park(c, arrived, wait)
		return
	}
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

// park runs a call again when what it waits for may have happened. The stream's other calls pass it.
func (s *callStream) park(c call, arrived time.Time, wait *lease.Wait) {
	sleep := func() {
		select {
		case <-s.done.Done():
		case <-wait.Changed:
		case <-time.After(time.Until(wait.Until)):
		}
	}
	if isRead(c.Request) { // it gives up the room for its reply: what it waits for may be behind it in the stream
		c.Rest(parkedCost+requestCost(c.Request), sleep)
	} else {
		sleep()
	}
	if s.done.Err() != nil {
		c.Drop()
		return
	}
	// The stream's goroutine shares its reader with no other, so a parked call gets one of its own.
	again := &callStream{
		term: s.term, done: s.done, hangUp: s.hangUp, caller: s.caller,
		reader: newReader(s.term.cluster, s.caller.Root),
	}
	again.run(c, arrived)
	s.term.committer.kick.Send()
}

func (s *callStream) answer(c call, reply *answer, arrived time.Time) {
	if c.Request.GetPing() == nil && c.Request.GetHold() == nil {
		s.term.cfg.Metrics.answered(c.Request, &reply.Reply, time.Since(arrived))
	}
	if c.Request.Tenure != 0 && reply.Error == nil {
		reply.Record, reply.Leader = s.term.committer.durable.Load(), s.term.cluster.leases.ID()
	}
	c.ReplyThen(&reply.Reply, reply.recycle)
}

// abandon ends the stream without an answer, since the change may yet be durable.
// The client then sends the same call to the next leader.
func (s *callStream) abandon(c call) {
	s.hangUp(ErrNotLeader)
	c.Drop()
}

// execute fills in a request's reply, and returns the record that must be durable before it is sent.
// Or else it returns what to wait for.
func (s *callStream) execute(r *wire.Request, arrived time.Time, reply *answer) (namespace.Seq, *lease.Wait) {
	c, root := s.term.cluster, s.caller.Root
	if isRead(r) {
		if seq, done := s.readAtOnce(r, reply); done {
			return seq, nil
		}
	} else if err := mayChange(s.caller.Role, r); err != nil {
		reply.Error = fserr.ToWire(err)
		return 0, nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.checkMount(root, r); err != nil {
		reply.Error = fserr.ToWire(err)
		return c.state.Latest(), nil
	}
	if r.GetHold() != nil {
		wait, err := c.hold(s.caller, r, arrived, &reply.Reply)
		reply.Error = fserr.ToWire(err)
		return c.leases.Settled(), wait
	}
	want := c.wantedLease(s.caller, r)
	if wait := c.clearWay(s.reader, r, want); wait != nil {
		return 0, wait
	}
	if isRead(r) {
		seq := s.reader.answer(r, reply)
		if c.grantLeases(root, r, want, &reply.Reply); r.Tenure != 0 && root == "" && r.GetLookup().GetWithVolume() {
			reply.Room = &wire.Room{Bytes: c.allocator.FreeBytes()}
		}
		return max(seq, c.leases.Settled()), nil
	}
	before := c.state.PendingSize()
	reply.Error = fserr.ToWire(s.term.change(root, r, reply))
	if grown := c.state.PendingSize() - before; reply.Error == nil && grown > 0 {
		s.term.room.LogThrottle.Charge(grown + r.SizeVT())
	} else { // a call that is refused or repeated puts none of its names into the log
		s.term.room.LogThrottle.Charge(grown)
	}
	if isOfMount(r) {
		return c.leases.Settled(), nil
	}
	return c.state.Latest(), nil
}

// readAtOnce answers a read under the shared lock, unless it needs leases to be granted or recalled.
func (s *callStream) readAtOnce(r *wire.Request, reply *answer) (_ namespace.Seq, done bool) {
	c := s.term.cluster
	c.mu.RLock()
	defer c.mu.RUnlock()
	if r.Tenure != 0 || c.state.IsRestoring() && s.reader.footprint(r, lease.None).MeetsRollback() ||
		c.leases.MayHoldUpReads() && c.leases.Blocks(0, s.reader.footprint(r, lease.None)) {
		return 0, false
	}
	return max(s.reader.answer(r, reply), c.leases.Settled()), true
}

func mayChange(role creds.Role, r *wire.Request) error {
	least, what := creds.Writer, "a change"
	switch op := r.Op.(type) {
	case *wire.Request_OpenSession:
		if op.OpenSession.ForMount {
			least = creds.Reader
		}
	case *wire.Request_KeepAlive, *wire.Request_CloseSession, *wire.Request_Hold, *wire.Request_Lock:
		least = creds.Reader
	case *wire.Request_Pin, *wire.Request_Discard:
		if r.Tenure != 0 {
			least = creds.Reader
		}
	case nil:
		return fserr.New(errors.ErrUnsupported, "the master is older than this client; upgrade it")
	case *wire.Request_SetVolume, *wire.Request_RemoveVolume, *wire.Request_RotateKey, *wire.Request_EmptyTrash,
		*wire.Request_TakeSnapshot, *wire.Request_RemoveSnapshot, *wire.Request_RestoreSnapshot:
		least, what = creds.Admin, "this"
	}
	if least == creds.Reader && (r.Want == wire.LeaseMode_LEASE_MODE_WRITE || r.Leased) {
		least = creds.Writer
	}
	if !role.Covers(least) {
		return fserr.New(syscall.EACCES, "%s needs the credentials of %q, and these are of %q", what, least, role)
	}
	return nil
}
