package fileio

import (
	"context"
	"errors"
	"slices"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/blockio"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/metaclient"
	"github.com/flatdfs/flatdfs/pkg/layout"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

var errTooLarge = fserr.New(syscall.EFBIG, "a file may have 1 PiB")

// edits are the changes that are not committed yet. Changed extents stay in memory, and are written
// with the commit. Only when there are too many are the oldest written early, and staged in a draft.
type edits struct {
	changed bool
	keep    int64            // how many bytes of the base version have not been truncated away
	dirty   []*blockio.Block // oldest first
	holes   []*wire.Hole     // punched into the base version, in order
	uploads []*upload
	draft   draft
}

func (e *edits) dirtyBlock(i layout.Index) *blockio.Block {
	for _, block := range slices.Backward(e.dirty) {
		if block.Index == i {
			return block
		}
	}
	return nil
}

func (b *contents) writeAt(ctx context.Context, p []byte, offset int64) error {
	if offset > layout.MaxFileSize-int64(len(p)) {
		return errTooLarge
	}
	for s := range b.layout.Spans(offset, int64(len(p))) {
		dirty, err := b.edit(ctx, s)
		if err != nil {
			return err
		}
		dirty.Put(s.Start, p[:s.Length])
		p, offset = p[s.Length:], offset+int64(s.Length)
		b.size, b.changed = max(b.size, offset), true
	}
	return nil
}

// edit returns the block to write a span to. If the span covers only a part of the extent, the rest is read first.
func (b *contents) edit(ctx context.Context, s layout.Span) (*blockio.Block, error) {
	if block := b.dirtyBlock(s.Index); block != nil {
		return block, nil
	}
	if slices.ContainsFunc(b.uploads, func(u *upload) bool { return u.carries(s.Index) }) {
		if err := b.awaitUploads(0); err != nil {
			return nil, err
		}
	}
	if len(b.dirty) == maxDirty {
		if err := b.stageOldest(ctx); err != nil {
			return nil, err
		}
	}
	var old []byte
	if ref := b.blocks.Get(s.Index); ref.Block != 0 && (s.Start > 0 || s.Length < int(ref.Length)) {
		var err error
		whole := b.stored(layout.Span{Index: s.Index, Length: int(ref.Length)})
		if old, err = b.client.blocks.Read(ctx, whole); err != nil {
			if err = b.client.explain(ctx, b.base, err); errors.Is(err, fserr.ErrStale) {
				err = fserr.ErrConflict // which the commit would find anyway
			}
			return nil, err
		}
	}
	capacity := s.Start + s.Length
	if s.Index > 0 { // a file that has come this far will likely fill the extent
		capacity = b.layout.Extent(s.Index).Length
	}
	block := blockio.NewBlock(s.Index, b.firstStripe+blockio.Stripe(s.Index), old, capacity)
	b.dirty = append(b.dirty, block)
	return block, nil
}

func (b *contents) truncate(ctx context.Context, size int64) error {
	if size > layout.MaxFileSize {
		return errTooLarge
	}
	shrinks := size < b.size
	if b.size, b.changed = size, true; !shrinks {
		return nil
	}
	if err := b.awaitUploads(0); err != nil {
		return err
	}
	if size == 0 {
		b.drop()
		b.blocks, b.storedBytes, b.layout, b.changed = layout.Table[metaclient.Location]{}, 0, openLayout, true
		return nil
	}
	last := b.layout.At(size - 1)
	length := int(size - last.Offset)
	b.keep = min(b.keep, size)
	for _, cut := range b.blocks.From(last.Index + 1) {
		b.storedBytes -= int64(cut.Length)
	}
	b.blocks.Truncate(last.Index + 1)
	if ref := b.blocks.Get(last.Index); int(ref.Length) > length {
		ref.Length = uint32(length)
		b.setBlock(last.Index, ref)
	}
	b.dirty = slices.DeleteFunc(b.dirty, func(block *blockio.Block) bool { return block.Index > last.Index })
	if block := b.dirtyBlock(last.Index); block != nil {
		block.Truncate(length)
	}
	if !b.draft.exists() {
		return nil
	}
	_, err := b.draft.session.Change(ctx, b.stage(&size, nil)(nil))
	return metaclient.NoEffect(err)
}

// drop abandons the edits. The space of a draft comes back in the background.
func (b *contents) drop() {
	old := b.edits
	if b.edits = (edits{}); !old.draft.exists() {
		for _, block := range old.dirty {
			block.Free()
		}
		return
	}
	b.client.meta.Go(func(ctx context.Context) {
		for _, u := range old.uploads {
			<-u.done
		}
		old.draft.session.Discard(ctx, old.draft.id)
	})
}
