package rpc

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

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
	if batch, ok := v.(*wire.WriteBatch); ok && slices.ContainsFunc(batch.Requests, isLarge) {
		return marshalInPlace(batch)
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

func isLarge(r *wire.WriteRequest) bool { return len(r.Data) >= 32<<10 }

// marshalInPlace encodes a batch without copying its blocks. Each request is encoded with Data as its last
// field, and the block's own memory is handed to gRPC. gRPC reads that memory only until it is sent, which is
// before any reply can arrive.
func marshalInPlace(batch *wire.WriteBatch) (parts mem.BufferSlice, err error) {
	const requestsField, dataField = 1, 3
	for _, r := range batch.Requests {
		rest, err := (&wire.WriteRequest{Disk: r.Disk, Block: r.Block, Sums: r.Sums, Permit: r.Permit}).MarshalVT()
		if err != nil {
			return nil, err
		}
		rest = protowire.AppendVarint(protowire.AppendTag(rest, dataField, protowire.BytesType), uint64(len(r.Data)))
		head := protowire.AppendTag(nil, requestsField, protowire.BytesType)
		head = protowire.AppendVarint(head, uint64(len(rest)+len(r.Data)))
		parts = append(parts, mem.SliceBuffer(append(head, rest...)), mem.SliceBuffer(r.Data))
	}
	return parts, nil
}

// join is Materialize without clearing the memory first.
func join(data mem.BufferSlice) []byte {
	parts := make([][]byte, len(data))
	for i, part := range data {
		parts[i] = part.ReadOnlyData()
	}
	return bytes.Join(parts, nil)
}

// unmarshalApart decodes read replies so that each block gets its own allocation. A reader can then keep one
// block without copying it, and without keeping the whole message alive.
func unmarshalApart(data mem.BufferSlice, replies *wire.ReadReplies) error {
	buf := data.MaterializeToBuffer(pool)
	defer buf.Free()
	err := replies.UnmarshalVTUnsafe(buf.ReadOnlyData())
	for _, r := range replies.Replies {
		if r.Data = bytes.Clone(r.Data); r.Error != nil {
			r.Error.Detail = strings.Clone(r.Error.Detail)
		}
	}
	return err
}

func (codec) Unmarshal(data mem.BufferSlice, v any) error {
	if calls, ok := v.(*encodedCalls); ok {
		*calls = join(data)
		// The limits are for the requests in the batch, the fields of a request, and the fields of its
		// operation, which include the extents.
		return countFields(*calls, wire.MaxBatchCalls, maxOtherFields, wire.MaxRequestExtents+maxOtherFields)
	}
	m, ok := v.(message)
	if !ok {
		return fmt.Errorf("cannot decode a %T", v)
	}
	if replies, ok := v.(*wire.ReadReplies); ok && data.Len() <= maxSmallReplies {
		return unmarshalApart(data, replies)
	}
	encoded := join(data)
	var err error
	switch v.(type) {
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

const (
	maxOtherFields = 32
	// maxSmallReplies is more than any batch of ranges below BulkSize.
	maxSmallReplies = 512 << 10
)

var errTooManyFields = errors.New("the message has more parts than the protocol allows")

// countFields rejects an encoded message with too many fields, before it is decoded: two bytes on the wire
// can take a hundred in memory. limits[0] applies to the message, limits[1] to each message nested in it, and
// so on.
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
			// Other errors are left to the decoder, since the field may be plain bytes and not a message.
			if err := countFields(inner, limits[1:]...); errors.Is(err, errTooManyFields) {
				return err
			}
		}
		b = b[size:]
	}
	return nil
}
