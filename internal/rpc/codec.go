package rpc

import (
	"bytes"
	"cmp"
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

// marshalForWriting is Marshal for a caller that has written the result before the message's memory is reused.
func marshalForWriting(v any) (mem.BufferSlice, error) {
	isLarge := func(r *wire.ReadReply) bool { return len(r.Data) >= largeBlock }
	replies, ok := v.(*wire.ReadReplies)
	if !ok || !slices.ContainsFunc(replies.Replies, isLarge) {
		return codec{}.Marshal(v)
	}
	const repliesField = 2
	tags, err := (&wire.ReadReplies{Tags: replies.Tags}).MarshalVT()
	parts := mem.BufferSlice{mem.SliceBuffer(tags)}
	for _, r := range replies.Replies {
		rest, restErr := (&wire.ReadReply{Error: r.Error, Offset: r.Offset, Sums: r.Sums}).MarshalVT()
		parts, err = appendBlock(parts, repliesField, rest, r.Data), cmp.Or(err, restErr)
	}
	return parts, err
}

// largeBlock is the size from which a block is sent from its own memory.
const largeBlock = 32 << 10

func isLarge(r *wire.WriteRequest) bool { return len(r.Data) >= largeBlock }

// marshalInPlace encodes a batch without copying its blocks. gRPC reads their memory only until it is sent,
// which is before any reply can arrive.
func marshalInPlace(batch *wire.WriteBatch) (parts mem.BufferSlice, err error) {
	const requestsField = 1
	for _, r := range batch.Requests {
		rest, err := (&wire.WriteRequest{Disk: r.Disk, Block: r.Block, Sums: r.Sums, Permit: r.Permit}).MarshalVT()
		if err != nil {
			return nil, err
		}
		parts = appendBlock(parts, requestsField, rest, r.Data)
	}
	return parts, nil
}

// appendBlock adds a request or a reply as a field of its batch. rest is the encoding of all but its Data,
// which comes last.
func appendBlock(parts mem.BufferSlice, field protowire.Number, rest, data []byte) mem.BufferSlice {
	const dataField = 3
	rest = protowire.AppendVarint(protowire.AppendTag(rest, dataField, protowire.BytesType), uint64(len(data)))
	head := protowire.AppendTag(nil, field, protowire.BytesType)
	head = protowire.AppendVarint(head, uint64(len(rest)+len(data)))
	return append(parts, mem.SliceBuffer(append(head, rest...)), mem.SliceBuffer(data))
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
	if isSmallReplies(v, data.Len()) {
		return unmarshalApart(data, v.(*wire.ReadReplies))
	}
	return unmarshalInPlace(join(data), v)
}

func isSmallReplies(v any, size int) bool {
	_, ok := v.(*wire.ReadReplies)
	return ok && size <= maxSmallReplies
}

// unmarshalInPlace decodes a message that then points into encoded.
func unmarshalInPlace(encoded []byte, v any) error {
	m, ok := v.(message)
	if !ok {
		return fmt.Errorf("cannot decode a %T", v)
	}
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
