package rpc

import (
	"bytes"
	"errors"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/flatdfs/flatdfs/pkg/wire"
)

func wantEveryField(t *testing.T, encoder string, messages ...proto.Message) {
	for _, message := range messages {
		m := message.ProtoReflect()
		for i := range m.Descriptor().Fields().Len() {
			if field := m.Descriptor().Fields().Get(i); !m.Has(field) {
				t.Errorf("set %s here, and encode it in %s", field.FullName(), encoder)
			}
		}
	}
}

func TestLargeRepliesAreEncodedWithEveryField(t *testing.T) {
	large := &wire.ReadReply{
		Error: &wire.Error{Detail: "detail"}, Offset: 1, Data: bytes.Repeat([]byte("large"), 1<<14), Sums: []uint32{3},
	}
	sent := &wire.ReadReplies{Tags: []uint64{7, 0, 9}, Replies: []*wire.ReadReply{{Data: []byte("small")}, large, {}}}
	wantEveryField(t, "marshalForWriting", sent, large)
	got := new(wire.ReadReplies)
	parts, err := marshalForWriting(sent)
	err = errors.Join(err, proto.Unmarshal(parts.Materialize(), got))
	if err != nil || len(parts) == 1 || !proto.Equal(got, sent) {
		t.Errorf("%v, in %d parts: %.200v", err, len(parts), got)
	}
}

func TestLargeWritesAreEncodedWithEveryField(t *testing.T) {
	large := &wire.WriteRequest{
		Disk: 1, Block: 2, Data: bytes.Repeat([]byte("large"), 1<<14), Sums: []uint32{3, 4}, Permit: []byte("permit"),
	}
	sent := &wire.WriteBatch{Requests: []*wire.WriteRequest{{Data: []byte("small")}, large, {Block: 5}}}
	wantEveryField(t, "marshalInPlace", sent, large)
	got := new(wire.WriteBatch)
	parts, err := codec{}.Marshal(sent)
	err = errors.Join(err, proto.Unmarshal(parts.Materialize(), got))
	if err != nil || len(parts) == 1 || !proto.Equal(got, sent) {
		t.Errorf("%v, in %d parts: %.200v", err, len(parts), got)
	}
}
