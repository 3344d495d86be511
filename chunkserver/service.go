package chunkserver

import (
	"cmp"
	"errors"
	"slices"
	"sync"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/batch"
	"github.com/flatdfs/flatdfs/internal/checksum"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/pkg/flatlfs"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	// serviceBudget bounds the memory of each kind of call.
	serviceBudget = 64 << 20
	callOverhead  = 1 << 10
)

type (
	writeCall = batch.Call[*wire.WriteRequest, *wire.WriteReply]
	readCall  = batch.Call[*wire.ReadRequest, *wire.ReadReply]
)

// service answers the Blocks RPCs. Forwarded writes have a budget of their own:
// with a shared one, two full servers would wait for each other.
type service struct {
	wire.UnimplementedBlocksServer
	writes, forwards batch.Handler[*wire.WriteRequest, *wire.WriteReply]
	reads            batch.Handler[*wire.ReadRequest, *wire.ReadReply]
}

func newService(s *Server) *service {
	writer := func(mayForward bool) batch.Handler[*wire.WriteRequest, *wire.WriteReply] {
		return batch.Handler[*wire.WriteRequest, *wire.WriteReply]{
			Budget: batch.NewBudget(serviceBudget),
			Cost:   func(r *wire.WriteRequest) int { return callOverhead + r.SizeVT() },
			Handle: func(calls []writeCall) {
				for _, c := range calls {
					s.write(c, mayForward)
				}
			},
		}
	}
	return &service{writes: writer(true), forwards: writer(false), reads: batch.Handler[*wire.ReadRequest, *wire.ReadReply]{
		Budget: batch.NewBudget(serviceBudget),
		Cost:   readCost,
		Handle: func(calls []readCall) {
			for _, c := range calls {
				s.read(c)
			}
		},
	}}
}

// readCost allows for a range that reaches into one more unit at each end.
func readCost(r *wire.ReadRequest) int {
	return callOverhead + int(min(r.Length, flatlfs.MaxBlockSize)) + int(min(r.Offset, 1))*2*checksum.UnitSize
}

func packWriteReplies(tags []batch.Tag, replies []*wire.WriteReply) *wire.WriteReplies {
	return &wire.WriteReplies{Tags: tags, Replies: replies}
}

func (s *service) Write(stream wire.Blocks_WriteServer) error {
	return s.writes.Serve(stream.Context(), rpc.ServerStream[*wire.WriteRequest](stream, packWriteReplies))
}

func (s *service) Forward(stream wire.Blocks_ForwardServer) error {
	return s.forwards.Serve(stream.Context(), rpc.ServerStream[*wire.WriteRequest](stream, packWriteReplies))
}

func (s *service) Read(stream wire.Blocks_ReadServer) error {
	return s.reads.Serve(stream.Context(), rpc.ServerStream[*wire.ReadRequest](stream, func(tags []batch.Tag, replies []*wire.ReadReply) *wire.ReadReplies {
		return &wire.ReadReplies{Tags: tags, Replies: replies}
	}))
}

func (s *Server) disk(id uint64) (*disk, error) {
	if d := s.disks[ident.Disk(id)]; d != nil {
		return d, nil
	}
	return nil, fserr.New(fserr.ErrUnavailable, "disk %v is not on the chunkserver at %s", ident.Disk(id), s.cfg.Advertise)
}

// copies collects the results of one block's copies, and replies after the last.
type copies struct {
	call writeCall

	mu       sync.Mutex
	pending  int
	failures []*wire.CopyFailure
}

// stored is the reply to every write that succeeds.
var stored = new(wire.WriteReply)

func (c *copies) done(disk uint64, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err != nil {
		c.failures = append(c.failures, &wire.CopyFailure{Disk: disk, Error: fserr.ToWire(err)})
	}
	if c.pending--; c.pending > 0 {
		return
	}
	if c.failures == nil {
		c.call.Reply(stored)
	} else {
		c.call.Reply(&wire.WriteReply{Failures: c.failures})
	}
}

// write forwards a block to its other copies while it stores its own.
func (s *Server) write(call writeCall, mayForward bool) {
	r := call.Request
	c := &copies{call: call, pending: 1}
	d, err := s.disk(r.Disk)
	if len(r.Data) == 0 || len(r.Data) > flatlfs.MaxBlockSize || len(r.Sums) != checksum.UnitCount(len(r.Data)) ||
		len(r.ForwardTo) >= wire.MaxReplicas || len(r.ForwardTo) > 0 && !mayForward {
		err = fserr.New(fserr.ErrInvalid, "a block needs 1 byte to 1 MiB, a sum for each 64 KiB and at most %d copies", wire.MaxReplicas)
	}
	if err != nil {
		c.done(r.Disk, err)
		return
	}
	c.pending += len(r.ForwardTo)
	for _, replica := range r.ForwardTo {
		s.forward(r, replica, c)
	}
	d.WriteAsync(flatlfs.Block{ID: flatlfs.BlockID(r.Block), Data: r.Data, Sums: r.Sums}, func(err error) {
		if errors.Is(err, flatlfs.ErrNoSpace) {
			d.trash.pressed.Store(true)
		}
		c.done(r.Disk, s.storeError(err))
	})
}

func (s *Server) forward(r *wire.WriteRequest, to *wire.Replica, c *copies) {
	done := func(reply *wire.WriteReply, err error) {
		if err != nil {
			err = fserr.New(fserr.ErrUnavailable, "chunkserver %s: %s", to.Address, rpc.Reason(err))
		} else if len(reply.Failures) > 0 {
			err = cmp.Or(fserr.FromWire(reply.Failures[0].Error), fserr.ErrUnavailable)
		}
		c.done(to.Disk, err)
	}
	lane, err := s.peers.Lane(to.Address, len(r.Data))
	if err != nil {
		done(nil, err)
		return
	}
	lane.Forward.Start(&wire.WriteRequest{Disk: to.Disk, Block: r.Block, Data: r.Data, Sums: r.Sums}, done)
}

func (s *Server) read(call readCall) {
	r := call.Request
	d, err := s.disk(r.Disk)
	if err != nil {
		call.Reply(&wire.ReadReply{Error: fserr.ToWire(err)})
		return
	}
	d.ReadAsync(flatlfs.BlockID(r.Block), int(r.Offset), int(r.Length), func(u flatlfs.Units, err error) {
		if errors.Is(err, flatlfs.ErrDamaged) {
			s.cfg.Log.Error("a block is damaged", "device", d.path, "block", r.Block)
		}
		call.ReplyThen(&wire.ReadReply{Error: fserr.ToWire(s.storeError(err)), Offset: uint32(u.Offset), Data: u.Data, Sums: u.Sums}, u.Release)
	})
}

var storeErrors = []struct{ store, kind error }{
	{flatlfs.ErrNotFound, syscall.ENOENT},
	{flatlfs.ErrExists, syscall.EEXIST},
	{flatlfs.ErrNoSpace, syscall.ENOSPC},
	{flatlfs.ErrDamaged, fserr.ErrDamaged},
	{flatlfs.ErrInvalid, fserr.ErrInvalid},
}

func (s *Server) storeError(err error) error {
	if err == nil {
		return nil
	}
	kind := fserr.ErrUnavailable
	if i := slices.IndexFunc(storeErrors, func(e struct{ store, kind error }) bool { return errors.Is(err, e.store) }); i >= 0 {
		kind = storeErrors[i].kind
	}
	return fserr.New(kind, "chunkserver %s: %v", s.cfg.Advertise, err)
}
