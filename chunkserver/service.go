package chunkserver

import (
	"time"

	"github.com/flatdfs/flatdfs/internal/batch"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	// serviceBudget limits the memory of the calls in progress. Reads, writes and forwarded writes each get this much.
	serviceBudget = 64 << 20
	callOverhead  = 1 << 10
)

type (
	writeCall = batch.Call[*wire.WriteRequest, *wire.WriteReply]
	readCall  = batch.Call[*wire.ReadRequest, *wire.ReadReply]
)

// service answers the Blocks RPCs.
//
// Forwarded writes have a memory budget of their own to avoid a deadlock. With a shared one, two servers could each
// fill theirs with clients' writes, all of which wait for the other server to accept a forwarded copy.
type service struct {
	wire.UnimplementedBlocksServer
	*Server
	writes, forwards, reads *batch.Budget
}

func newService(s *Server) *service {
	return &service{
		Server: s,
		writes: batch.NewBudget(serviceBudget), forwards: batch.NewBudget(serviceBudget),
		reads: batch.NewBudget(serviceBudget),
	}
}

func (s *service) serveWrites(stream wire.Blocks_WriteServer, budget *batch.Budget, write func(*copies)) error {
	pack := func(tags []batch.Tag, replies []*wire.WriteReply) *wire.WriteReplies {
		return &wire.WriteReplies{Tags: tags, Replies: replies}
	}
	return batch.Handler[*wire.WriteRequest, *wire.WriteReply]{
		Budget: budget,
		Cost:   func(r *wire.WriteRequest) int { return callOverhead + r.SizeVT() },
		Handle: func(calls []writeCall) {
			arrived := time.Now()
			for _, c := range calls {
				write(&copies{call: c, meter: &s.metrics.writes, began: arrived, pending: 1})
			}
		},
	}.Serve(stream.Context(), rpc.ServerStream[*wire.WriteRequest](stream, pack))
}

func (s *service) Write(stream wire.Blocks_WriteServer) error {
	seen := new(permits)
	return s.serveWrites(stream, s.writes, func(c *copies) {
		if others, err := s.checkPermit(seen, c.call.Request); err != nil {
			c.done(c.call.Request.Disk, err)
		} else {
			s.write(c, others)
		}
	})
}

func (s *service) Forward(stream wire.Blocks_ForwardServer) error {
	return s.serveWrites(stream, s.forwards, func(c *copies) {
		// Until a master accepts this server, its disk may be a stale clone of the one that the sender means.
		if s.keys.Load() == nil {
			c.done(c.call.Request.Disk, s.errNotAccepted())
		} else {
			s.write(c, nil)
		}
	})
}

func (s *service) Read(stream wire.Blocks_ReadServer) error {
	pack := func(tags []batch.Tag, replies []*wire.ReadReply) *wire.ReadReplies {
		return &wire.ReadReplies{Tags: tags, Replies: replies}
	}
	isTenant := rpc.Caller(stream.Context()).Root != ""
	return batch.Handler[*wire.ReadRequest, *wire.ReadReply]{
		Budget: s.reads,
		Cost:   s.readCost,
		Handle: func(calls []readCall) {
			arrived := time.Now()
			for _, c := range calls {
				s.read(c, isTenant, arrived)
			}
		},
	}.Serve(stream.Context(), rpc.ServerStream[*wire.ReadRequest](stream, pack))
}
