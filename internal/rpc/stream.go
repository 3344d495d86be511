package rpc

import (
	"google.golang.org/grpc"
	"google.golang.org/grpc/peer"

	"github.com/flatdfs/flatdfs/internal/batch"
)

// ClientStream fits the calling end of a gRPC stream to package batch.
func ClientStream[Req, Rep batch.Message, Batch, Replies any, R interface {
	*Replies
	GetTags() []uint64
	GetReplies() []Rep
}](s grpc.BidiStreamingClient[Batch, Replies], pack func([]Req) *Batch) batch.ClientStream[Req, Rep] {
	return batch.ClientStream[Req, Rep]{
		Send: func(requests []Req) error { return s.Send(pack(requests)) },
		Recv: func() ([]batch.Tag, []Rep, error) {
			m, err := s.Recv()
			return R(m).GetTags(), R(m).GetReplies(), err
		},
	}
}

// ServerStream fits the serving end of a gRPC stream to package batch.
func ServerStream[Req, Rep batch.Message, Batch, Replies any, B interface {
	*Batch
	GetRequests() []Req
}](s grpc.BidiStreamingServer[Batch, Replies], pack func([]batch.Tag, []Rep) *Replies) batch.ServerStream[Req, Rep] {
	var from batch.Peer
	if caller, ok := peer.FromContext(s.Context()); ok {
		from = batch.Peer(caller.Addr.String())
	}
	return batch.ServerStream[Req, Rep]{
		Peer: from,
		Send: func(tags []batch.Tag, replies []Rep) error { return s.Send(pack(tags, replies)) },
		Recv: func() ([]Req, error) {
			m, err := s.Recv()
			return B(m).GetRequests(), err
		},
	}
}
