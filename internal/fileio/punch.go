package fileio

import (
	"cmp"
	"context"
	"slices"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/blockio"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/metaclient"
	"github.com/flatdfs/flatdfs/pkg/layout"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

var errManyHoles = fserr.New(syscall.EFBIG, "one commit may punch %d holes; call Sync more often", wire.MaxRequestHoles)

// punch frees the extents that a range covers wholly, and writes zeros into the stored parts of the two at its ends.
func (b *contents) punch(ctx context.Context, offset, length int64) error {
	if len(b.holes) == wire.MaxRequestHoles {
		return errManyHoles
	}
	if b.changed = true; offset >= b.size {
		return nil
	}
	if err := b.awaitUploads(0); err != nil {
		return err
	}
	end := offset + min(length, b.size-offset)
	first, last := b.layout.At(offset), b.layout.At(end-1)
	hole := &wire.Hole{First: int64(first.Index), Count: int64(last.Index-first.Index) + 1}
	// An extent at an end goes too if none of its stored bytes lie outside the range.
	var zeroed []layout.Extent
	if offset > first.Offset {
		zeroed, hole.First, hole.Count = append(zeroed, first), hole.First+1, hole.Count-1
	}
	if hole.Count > 0 && end < last.Offset+b.storedLength(last.Index) {
		zeroed, hole.Count = append(zeroed, last), hole.Count-1
	}
	if err := b.free(ctx, hole); err != nil {
		return err
	}
	// Both ends are measured first. Writing to one may start to upload the other, which then has no known length.
	var storedEnds [2]int64
	for i, e := range zeroed {
		storedEnds[i] = e.Offset + b.storedLength(e.Index)
	}
	for i, e := range zeroed {
		from, to := max(offset, e.Offset), min(end, storedEnds[i])
		if err := b.writeAt(ctx, zeros[:max(to-from, 0)], from); err != nil {
			return err
		}
	}
	return nil
}

// storedLength returns how many of an extent's bytes are in its block. No upload may be under way.
func (b *contents) storedLength(i layout.Index) int64 {
	if block := b.dirtyBlock(i); block != nil {
		return int64(len(block.Bytes()))
	}
	return int64(b.blocks.Get(i).Length)
}

// free drops a run of extents: from memory, from the draft, and at the commit from the base version.
func (b *contents) free(ctx context.Context, hole *wire.Hole) error {
	if hole.Count == 0 {
		return nil
	}
	first, end := layout.Index(hole.First), layout.Index(hole.First+hole.Count)
	b.dirty = slices.DeleteFunc(b.dirty, func(d *blockio.Block) bool { return d.Index >= first && d.Index < end })
	for i := range b.blocks.From(first) {
		if i >= end {
			break
		}
		b.setBlock(i, metaclient.Location{})
	}
	if b.keep > 0 {
		b.holes = withHole(b.holes, hole)
	}
	if !b.draft.exists() {
		return nil
	}
	_, err := b.draft.session.Change(ctx, b.stage(nil, hole)(nil))
	return metaclient.NoEffect(err)
}

// withHole adds a hole to a list that is in order, and joins it with those that it touches.
func withHole(holes []*wire.Hole, hole *wire.Hole) []*wire.Hole {
	first, end := hole.First, hole.First+hole.Count
	holes = slices.DeleteFunc(holes, func(h *wire.Hole) bool {
		touches := h.First <= end && h.First+h.Count >= first
		if touches {
			first, end = min(first, h.First), max(end, h.First+h.Count)
		}
		return touches
	})
	holes = append(holes, &wire.Hole{First: first, Count: end - first})
	slices.SortFunc(holes, func(a, b *wire.Hole) int { return cmp.Compare(a.First, b.First) })
	return holes
}
