package rpc

import (
	"bytes"
	"errors"
	"testing"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/flatdfs/flatdfs/pkg/wire"
)

func TestLargeWritesAreEncodedWithEveryField(t *testing.T) {
	large := &wire.WriteRequest{
		Disk: 1, Block: 2, Data: bytes.Repeat([]byte("large"), 1<<14), Sums: []uint32{3, 4}, Permit: []byte("permit"),
	}
	sent := &wire.WriteBatch{Requests: []*wire.WriteRequest{{Data: []byte("small")}, large, {Block: 5}}}
	for _, m := range []protoreflect.Message{sent.ProtoReflect(), large.ProtoReflect()} {
		for i := range m.Descriptor().Fields().Len() {
			if field := m.Descriptor().Fields().Get(i); !m.Has(field) {
				t.Errorf("set %s here, and encode it in marshalInPlace", field.FullName())
			}
		}
	}
	got := new(wire.WriteBatch)
	parts, err := codec{}.Marshal(sent)
	err = errors.Join(err, proto.Unmarshal(parts.Materialize(), got))
	if err != nil || len(parts) == 1 || !proto.Equal(got, sent) {
		t.Errorf("%v, in %d parts: %.200v", err, len(parts), got)
	}
}
