package blockio

import (
	"github.com/flatdfs/flatdfs/internal/buffer"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/metaclient"
	"github.com/flatdfs/flatdfs/pkg/layout"
)

// Stripe chooses one of a grant's replica sets. Giving consecutive extents consecutive stripes spreads a
// file over the disks.
type Stripe int64

// AnyStripe is for a small file of one block. Such blocks go to one set after another, many in a row.
const AnyStripe Stripe = -1

// Block holds the new bytes of one extent until they are written. It is not safe for concurrent use.
type Block struct {
	Index  layout.Index
	Stripe Stripe

	buf   *[]byte
	place reservation
	token uint64
	// noRecycle is set once a write has failed. gRPC may still be reading buf then, so buf is never recycled.
	noRecycle bool
}

// NewBlock returns a block that starts as a copy of data, and can grow to capacity without moving.
func NewBlock(index layout.Index, stripe Stripe, data []byte, capacity int) *Block {
	b := &Block{Index: index, Stripe: stripe, buf: buffer.Get(max(capacity, len(data)))}
	*b.buf = append((*b.buf)[:0], data...)
	return b
}

// Bytes is valid until the next change.
func (b *Block) Bytes() []byte { return *b.buf }

// Put copies data into the block at start. A gap before it is filled with zeros.
func (b *Block) Put(start int, data []byte) {
	old, end := len(*b.buf), start+len(data)
	if end > cap(*b.buf) {
		grown := buffer.Get(end)
		copy(*grown, *b.buf)
		b.Free()
		b.buf = grown
	}
	*b.buf = (*b.buf)[:max(old, end)]
	clear((*b.buf)[min(old, start):start])
	copy((*b.buf)[start:], data)
}

// Truncate cuts off what lies beyond length.
func (b *Block) Truncate(length int) { *b.buf = (*b.buf)[:min(len(*b.buf), length)] }

// Location returns where the block was written. Call it after a Write has succeeded, and before Free.
func (b *Block) Location() metaclient.Location {
	ref := ident.BlockRef{Block: b.place.id, Set: b.place.set.ID, Length: uint32(len(*b.buf))}
	return metaclient.Location{BlockRef: ref, Token: b.token}
}

// Free recycles the block's memory.
func (b *Block) Free() {
	if !b.noRecycle {
		buffer.Put(b.buf)
	}
}
