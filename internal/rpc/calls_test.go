package rpc

import (
	"bytes"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/mem"

	"github.com/flatdfs/flatdfs/pkg/wire"
)

// Decoded in parts, a message gives the same requests as decoded whole, and no part is large.
func FuzzCalls(f *testing.F) {
	commit := &wire.Request{Op: &wire.Request_Commit{Commit: &wire.Commit{
		Extents: slices.Repeat([]*wire.Extent{{}}, 740),
	}}}
	grant := &wire.Request{Op: &wire.Request_OpenGrant{OpenGrant: &wire.OpenGrant{Held: make([]uint64, 300)}}}
	for _, requests := range [][]*wire.Request{nil, {{Session: 1}, grant}, slices.Repeat([]*wire.Request{commit}, 12)} {
		seed, _ := (&wire.CallBatch{Requests: requests}).MarshalVT()
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, message []byte) {
		var rest encodedCalls
		if (codec{}).Unmarshal(mem.BufferSlice{mem.SliceBuffer(message)}, &rest) != nil {
			return
		}
		var inParts, whole wire.CallBatch
		for len(rest) > 0 {
			part, size := new(wire.CallBatch), 0
			if rest.decodePart(part) != nil {
				return
			}
			for _, r := range part.Requests {
				size += DecodedSize(r)
			}
			if size > maxDecodedPart+256<<10 {
				t.Fatalf("a part takes %d bytes", size)
			}
			inParts.Requests = append(inParts.Requests, part.Requests...)
		}
		if err := whole.UnmarshalVTUnsafe(message); err != nil {
			t.Fatalf("a malformed message was taken: %v", err)
		}
		got, _ := inParts.MarshalVT()
		if want, _ := (&wire.CallBatch{Requests: whole.Requests}).MarshalVT(); !bytes.Equal(got, want) {
			t.Fatal("the parts differ from the whole")
		}
	})
}

// slowReader takes as long to read a message as the message says.
type slowReader struct{ grpc.ServerStream }

func (slowReader) SendMsg(m any) error {
	time.Sleep(m.(time.Duration))
	return nil
}

func TestOnlyACallerThatStopsReadingIsCutOff(t *testing.T) {
	for last, want := range map[time.Duration]error{sendStall - time.Second: nil, 2 * sendStall: errStalled} {
		synctest.Test(t, func(t *testing.T) {
			err := cutOffStalled(nil, slowReader{}, nil, func(_ any, s grpc.ServerStream) error {
				for range 10 {
					_ = s.SendMsg(sendStall - time.Second)
				}
				time.Sleep(time.Hour) // idle
				return s.SendMsg(last)
			})
			if time.Sleep(last); !errors.Is(err, want) {
				t.Errorf("a read of %v ended with %v", last, err)
			}
		})
	}
}
