package permit

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"slices"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// Ring is the key that signs, and the others that are still or already accepted. It is never modified.
type Ring struct {
	keys   []Key
	tokens []cipher.Block // for each key
}

// NewRing leaves out the others that are zero.
func NewRing(signing Key, others ...Key) *Ring {
	r := new(Ring)
	for i, k := range append([]Key{signing}, others...) {
		if i == 0 || k != (Key{}) {
			block, _ := aes.NewCipher(k.mac(tokenKind, nil)) // fails only for a wrong length
			r.keys, r.tokens = append(r.keys, k), append(r.tokens, block)
		}
	}
	return r
}

// Export returns the keys as a heartbeat's reply carries them.
func (r *Ring) Export() (signing []byte, others [][]byte) {
	for i := range r.keys[1:] {
		others = append(others, r.keys[i+1][:])
	}
	return r.keys[0][:], others
}

// Import undoes Export. It returns nil if there is no signing key.
func Import(signing []byte, others [][]byte) *Ring {
	var keys []Key
	for _, k := range append([][]byte{signing}, others...) {
		if len(k) != len(Key{}) {
			return nil
		}
		keys = append(keys, Key(k))
	}
	return NewRing(keys[0], keys[1:]...)
}

// Equal reports whether other, which may be nil, has the same keys.
func (r *Ring) Equal(other *Ring) bool { return other != nil && slices.Equal(r.keys, other.keys) }

// Sign signs a permit to write.
func (r *Ring) Sign(p *wire.Permit) []byte { return r.keys[0].Sign(p) }

// Open returns a permit that any of the keys has signed, or nil.
func (r *Ring) Open(signed []byte) *wire.Permit {
	for _, k := range r.keys {
		if p := k.Open(signed); p != nil {
			return p
		}
	}
	return nil
}

// Token returns what a tenant must show to read a block. It is one AES block of the ID, which is fast enough
// for every extent of a listing. 64 bits of it suffice, because each guess costs a call to a server.
func (r *Ring) Token(id ident.Block) uint64 { return token(r.tokens[0], id) }

// Accepts reports whether any of the keys gives a block that token.
func (r *Ring) Accepts(id ident.Block, shown uint64) bool {
	return slices.ContainsFunc(r.tokens, func(key cipher.Block) bool { return token(key, id) == shown })
}

func token(key cipher.Block, id ident.Block) uint64 {
	var block [aes.BlockSize]byte
	binary.BigEndian.PutUint64(block[:], uint64(id))
	key.Encrypt(block[:], block[:])
	return binary.BigEndian.Uint64(block[:])
}
