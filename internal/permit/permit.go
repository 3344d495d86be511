// Package permit signs what a master gives to a client: the block IDs and disks of a grant, session IDs,
// and the blocks that a tenant may read. Only servers know the keys, so a client can use only what it was given.
package permit

import (
	"bytes"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// Key is a cluster's secret.
type Key [16]byte

// NewKey returns a random key.
func NewKey() (k Key) {
	_, _ = rand.Read(k[:]) // never fails
	return k
}

const macSize = 16

// Each MAC covers a leading byte for the kind of message, so that a MAC of one kind is never valid for another.
const (
	blocksKind  = 'b'
	sessionKind = 's'
	tokenKind   = 't'
)

func (k Key) mac(kind byte, message []byte) []byte {
	h := hmac.New(sha256.New, k[:])
	h.Write([]byte{kind})
	h.Write(message)
	return h.Sum(nil)[:macSize]
}

// Sign returns the permit's encoding, followed by its MAC.
func (k Key) Sign(p *wire.Permit) []byte {
	encoded, _ := p.MarshalVT() // never fails
	return append(encoded, k.mac(blocksKind, encoded)...)
}

// Open returns the permit in a token, or nil unless this key signed it. The zero key accepts no token.
func (k Key) Open(token []byte) *wire.Permit {
	if len(token) < macSize || k == (Key{}) {
		return nil
	}
	encoded, p := token[:len(token)-macSize], new(wire.Permit)
	if !hmac.Equal(token[len(encoded):], k.mac(blocksKind, encoded)) ||
		p.UnmarshalVTUnsafe(bytes.Clone(encoded)) != nil {
		return nil
	}
	return p
}

// NewSessionKey returns a proof for a session that no key can compute. It is not zero.
func NewSessionKey() uint64 {
	random := NewKey()
	return binary.BigEndian.Uint64(random[:]) | 1
}

// Session returns the proof for a session that has none stored.
func (k Key) Session(id ident.Session) uint64 {
	return binary.BigEndian.Uint64(k.mac(sessionKind, binary.BigEndian.AppendUint64(nil, uint64(id))))
}
