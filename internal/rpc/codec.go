package rpc

import (
	"errors"
	"fmt"

	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/flatdfs/flatdfs/pkg/wire"
)

// codec is protobuf without reflection. The bytes of a decoded message point
// into one buffer that the garbage collector owns, so copy what must live long.
type codec struct{}

type message interface {
	SizeVT() int
	MarshalToSizedBufferVT([]byte) (int, error)
	UnmarshalVTUnsafe([]byte) error
}

func (codec) Name() string { return "proto" }

func (codec) Marshal(v any) (mem.BufferSlice, error) {
	m, ok := v.(message)
	if !ok {
		return nil, fmt.Errorf("cannot encode a %T", v)
	}
	size := m.SizeVT()
	if mem.IsBelowBufferPoolingThreshold(size) {
		buf := make([]byte, size)
		_, err := m.MarshalToSizedBufferVT(buf)
		return mem.BufferSlice{mem.SliceBuffer(buf)}, err
	}
	buf := pool.Get(size)
	_, err := m.MarshalToSizedBufferVT(*buf)
	return mem.BufferSlice{mem.NewBuffer(buf, pool)}, err
}

func (codec) Unmarshal(data mem.BufferSlice, v any) error {
	m, ok := v.(message)
	if !ok {
		return fmt.Errorf("cannot decode a %T", v)
	}
	encoded := data.Materialize()
	var err error
	switch v.(type) {
	case *wire.CallBatch: // requests, their operation, and its extents
		err = countFields(encoded, wire.MaxBatchCalls, maxOtherFields, wire.MaxRequestExtents+maxOtherFields)
	case *wire.WriteBatch, *wire.ReadBatch:
		err = countFields(encoded, wire.MaxBatchCalls, maxOtherFields)
	case *wire.HeartbeatRequest, *wire.CopyRequest:
		err = countFields(encoded, wire.MaxBatchCalls)
	}
	if err != nil {
		return err
	}
	return m.UnmarshalVTUnsafe(encoded)
}

const maxOtherFields = 32

var errTooManyFields = errors.New("the message has more parts than the protocol allows")

// countFields bounds how many fields a message has, and the messages in it,
// level by level. Two bytes on the wire can be a hundred in memory.
func countFields(b []byte, limits ...int) error {
	for fields := 1; len(b) > 0; fields++ {
		_, kind, tag := protowire.ConsumeTag(b)
		_, _, size := protowire.ConsumeField(b)
		if size < 0 {
			return protowire.ParseError(size)
		}
		if fields > limits[0] {
			return errTooManyFields
		}
		if kind == protowire.BytesType && len(limits) > 1 && size > 2*limits[1] {
			inner, _ := protowire.ConsumeBytes(b[tag:])
			if err := countFields(inner, limits[1:]...); errors.Is(err, errTooManyFields) { // other faults are for the decoder to find
				return err
			}
		}
		b = b[size:]
	}
	return nil
}
