package rpc

import (
	"errors"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/flatdfs/flatdfs/pkg/wire"
)

// Two bytes of a request to the master can take a hundred once decoded. So a batch of requests is kept
// encoded, and is decoded one part at a time, as the memory budget admits the calls.
const (
	maxDecodedPart = 512 << 10
	// maxListed bounds the IDs that a request for a grant lists.
	maxListed = 1 << 14

	requestBytes = 512 // the structs of a request and its operation
	extentBytes  = 96
)

// DecodedSize estimates the memory of a request, beyond the bytes that it shares with its message.
func DecodedSize(r *wire.Request) int {
	return requestBytes + extentBytes*countExtents(r) + 8*countIDs(r)
}

// countExtents counts holes, leases and locks too.
func countExtents(r *wire.Request) int {
	return len(r.GetCommit().GetExtents()) + len(r.GetCommit().GetHoles()) + len(r.GetStage().GetExtents()) +
		len(r.GetHold().GetClaims()) + len(r.GetHold().GetReturns()) + len(r.GetLock().GetRanges())
}

func countIDs(r *wire.Request) int {
	grant := r.GetOpenGrant()
	return len(grant.GetAvoid()) + len(grant.GetFull()) + len(grant.GetHeld())
}

// encodedCalls is the rest of a wire.CallBatch, which the codec has checked and not decoded.
type encodedCalls []byte

var errLongList = errors.New("a request lists more extents or IDs than the protocol allows")

// decodePart appends the next requests to a batch.
func (e *encodedCalls) decodePart(part *wire.CallBatch) error {
	for size := 0; len(*e) > 0 && size < maxDecodedPart; {
		_, _, length := protowire.ConsumeField(*e)
		if length < 0 {
			return protowire.ParseError(length)
		}
		before := len(part.Requests)
		if err := part.UnmarshalVTUnsafe((*e)[:length]); err != nil {
			return err
		}
		*e = (*e)[length:]
		for _, r := range part.Requests[before:] {
			if countExtents(r) > wire.MaxRequestExtents+maxOtherFields || countIDs(r) > maxListed {
				return errLongList
			}
			size += DecodedSize(r)
		}
	}
	if len(*e) == 0 {
		*e = nil // or an idle stream would keep its last message
	}
	return nil
}

type callsInParts struct {
	grpc.ServerStream
	rest encodedCalls
}

func (s *callsInParts) RecvMsg(m any) error {
	if len(s.rest) == 0 {
		if err := s.ServerStream.RecvMsg(&s.rest); err != nil {
			return err
		}
	}
	if err := s.rest.decodePart(m.(*wire.CallBatch)); err != nil {
		return status.Errorf(codes.InvalidArgument, "malformed request: %v", err)
	}
	return nil
}

func decodeCallsInParts(
	service any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler,
) error {
	if info.FullMethod == wire.Master_Calls_FullMethodName {
		stream = &callsInParts{ServerStream: stream}
	}
	return handle(service, stream)
}
