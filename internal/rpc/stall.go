package rpc

import (
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// sendStall is how long a caller may leave one message unread before its stream is ended.
const sendStall = 20 * time.Second

var errStalled = status.Errorf(codes.Unavailable, "the caller read no reply for %v, and was cut off", sendStall)

// watchedStream counts up before and after each send, so the count is odd during one.
type watchedStream struct {
	grpc.ServerStream
	sends atomic.Uint64
}

func (s *watchedStream) SendMsg(m any) error {
	s.sends.Add(1)
	defer s.sends.Add(1)
	return s.ServerStream.SendMsg(m)
}

// cutOffStalled ends a stream whose caller has stopped reading, which frees the memory that the stream holds.
// A blocked send in gRPC has no deadline, and is released only when the stream's handler returns. So the real
// handler runs in another goroutine, and this one returns in its place. It counts ticks instead of elapsed
// time, so that if this process is itself frozen for a while, it does not mistake that for a stalled caller.
func cutOffStalled(service any, stream grpc.ServerStream, _ *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
	const ticksPerStall = 4
	watched, done := &watchedStream{ServerStream: stream}, make(chan error, 1)
	go func() { done <- handle(service, watched) }()
	tick := time.NewTicker(sendStall / ticksPerStall)
	defer tick.Stop()
	for last, stuck := uint64(0), 0; stuck < ticksPerStall; {
		select {
		case err := <-done:
			return err
		case <-tick.C:
		}
		now := watched.sends.Load()
		if stuck++; now != last || now%2 == 0 {
			last, stuck = now, 0
		}
	}
	return errStalled
}
