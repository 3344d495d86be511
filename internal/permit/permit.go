// Package permit lets a master vouch for what it gave to a client. Only servers
// know the key, so a client can use a grant or a session only if it was given that one.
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

// NewKey returns a random one.
func NewKey() (k Key) {
	_, _ = rand.Read(k[:]) // never fails
	return k
}

const macSize = 16

// The first byte under a MAC keeps one kind from passing for the other.
const (
	blocksKind  = 'b'
	sessionKind = 's'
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

// Open returns the permit in a token, or nil unless this key signed it. The zero key has signed nothing.
func (k Key) Open(token []byte) *wire.Permit {
	if len(token) < macSize || k == (Key{}) {
		return nil
	}
	encoded, p := token[:len(token)-macSize], new(wire.Permit)
	if !hmac.Equal(token[len(encoded):], k.mac(blocksKind, encoded)) || p.UnmarshalVTUnsafe(bytes.Clone(encoded)) != nil {
		return nil
	}
	return p
}

// Session returns the proof that a client opened a session. The IDs alone are easy to guess.
func (k Key) Session(id ident.Session) uint64 {
	return binary.BigEndian.Uint64(k.mac(sessionKind, binary.BigEndian.AppendUint64(nil, uint64(id))))
}
