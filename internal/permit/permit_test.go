package permit

import (
	"bytes"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/flatdfs/flatdfs/pkg/wire"
)

func FuzzOpen(f *testing.F) {
	key, want := Key{1}, &wire.Permit{FirstBlock: 64, Blocks: 128, Replicas: []*wire.Replica{{Disk: 7, Address: "a:1"}}}
	signed := key.Sign(want)
	for i := range signed {
		flipped := bytes.Clone(signed)
		flipped[i] ^= 1
		f.Add(flipped)
		f.Add(signed[:i])
	}
	f.Add(signed)
	f.Add(Key{2}.Sign(want))
	f.Add(Key{}.Sign(want))
	f.Fuzz(func(t *testing.T, token []byte) {
		got, genuine := key.Open(token), bytes.Equal(token, signed)
		if (got != nil) != genuine || genuine && !proto.Equal(got, want) {
			t.Errorf("%x opens as %v", token, got)
		}
		if (Key{}).Open(token) != nil {
			t.Errorf("%x opens without a key", token)
		}
	})
}
