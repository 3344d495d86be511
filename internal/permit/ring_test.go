package permit

import (
	"testing"

	"github.com/flatdfs/flatdfs/pkg/wire"
)

func TestARingAcceptsWhatItsKeysSignedAndNothingElse(t *testing.T) {
	ring := Import(NewRing(Key{1}, Key{}, Key{2}).Export())
	for key, want := range map[Key]bool{{1}: true, {2}: true, {3}: false, {}: false} {
		signer := NewRing(key)
		if got := ring.Open(signer.Sign(&wire.Permit{Blocks: 1})) != nil; got != want {
			t.Errorf("a permit of the key %x is accepted: %t", key, got)
		}
		if got := ring.Accepts(7, signer.Token(7)); got != want || ring.Accepts(8, signer.Token(7)) {
			t.Errorf("a token of the key %x is accepted: %t, or is good for another block", key, got)
		}
	}
	if ring.Token(7) != NewRing(Key{1}).Token(7) {
		t.Error("another key than the first signs")
	}
}
