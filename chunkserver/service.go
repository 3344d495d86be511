package chunkserver

import (
	"errors"
	"slices"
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
	*Server
	writes, forwards *batch.Budget
	reads            batch.Handler[*wire.ReadRequest, *wire.ReadReply]
}

func newService(s *Server) *service {
	return &service{Server: s, writes: batch.NewBudget(serviceBudget), forwards: batch.NewBudget(serviceBudget), reads: batch.Handler[*wire.ReadRequest, *wire.ReadReply]{
		Budget: batch.NewBudget(serviceBudget),
		Cost:   s.readCost,
		Handle: func(calls []readCall) {
			for _, c := range calls {
				s.read(c)
			}
		},
	}}
}

// readCost allows for a range that reaches into one more unit at each end.
func (s *Server) readCost(r *wire.ReadRequest) int {
	cost := int(min(r.Length, flatlfs.MaxBlockSize)) + 2*checksum.UnitSize
	if d := s.disks[ident.Disk(r.Disk)]; d != nil {
		size, _ := d.Size(flatlfs.BlockID(r.Block))
		cost = min(cost, size+pageSize)
	}
	return callOverhead + cost
}

func serveWrites(stream wire.Blocks_WriteServer, budget *batch.Budget, write func(writeCall)) error {
	return batch.Handler[*wire.WriteRequest, *wire.WriteReply]{
		Budget: budget,
		Cost:   func(r *wire.WriteRequest) int { return callOverhead + r.SizeVT() },
		Handle: func(calls []writeCall) {
			for _, c := range calls {
				write(c)
			}
		},
	}.Serve(stream.Context(), rpc.ServerStream[*wire.WriteRequest](stream, func(tags []batch.Tag, replies []*wire.WriteReply) *wire.WriteReplies {
		return &wire.WriteReplies{Tags: tags, Replies: replies}
	}))
}

func (s *service) Write(stream wire.Blocks_WriteServer) error {
	seen := permits{}
	return serveWrites(stream, s.writes, func(c writeCall) {
		if others, err := s.admit(seen, c.Request); err != nil {
			refuse(c, err)
		} else {
			s.write(c, others)
		}
	})
}

func (s *service) Forward(stream wire.Blocks_ForwardServer) error {
	return serveWrites(stream, s.forwards, func(c writeCall) { s.write(c, nil) })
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

func (s *Server) read(call readCall) {
	r := call.Request
	d, err := s.disk(r.Disk)
	if err != nil {
		call.Reply(&wire.ReadReply{Error: fserr.ToWire(err)})
		return
	}
	d.ReadAsync(flatlfs.BlockID(r.Block), int(r.Offset), int(r.Length), func(u flatlfs.Units, err error) {
		s.noteRead(d, flatlfs.BlockID(r.Block), err)
		call.ReplyThen(&wire.ReadReply{Error: fserr.ToWire(s.storeError(err)), Offset: uint32(u.Offset), Data: u.Data, Sums: u.Sums}, u.Release)
	})
}

var storeErrors = []struct{ store, kind error }{
	{flatlfs.ErrNotFound, syscall.ENOENT},
	{flatlfs.ErrExists, syscall.EEXIST},
	{flatlfs.ErrNoSpace, syscall.ENOSPC},
	{flatlfs.ErrDamaged, fserr.ErrDamaged},
	{flatlfs.ErrInvalid, fserr.ErrInvalid},
	{flatlfs.ErrFailed, fserr.ErrUnavailable},
	{syscall.EIO, fserr.ErrDamaged},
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
