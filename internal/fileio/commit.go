package fileio

import (
	"context"
	"errors"
	"slices"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/blockio"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/metaclient"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/pkg/layout"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// commit writes the dirty blocks, and then makes all edits the file's next version in one step.
func (b *contents) commit(ctx context.Context, path string, options Options) error {
	if err := b.awaitUploads(0); err != nil {
		return err
	}
	l := b.layout
	if b.keep == 0 && !b.draft.exists() { // no extent is stored yet, so the layout can still be fitted to the size
		l = layout.ForSize(b.size)
	}
	slices.SortFunc(b.dirty, inFileOrder)
	if b.size < rpc.BulkSize && l.Count(b.size) == 1 && len(b.dirty) == 1 {
		b.dirty[0].Stripe = blockio.AnyStripe
	}
	var reply *wire.Reply
	send := func(s *blockio.Session) (err error) {
		reply, err = s.Write(ctx, b.dirty, func(extents []*wire.Extent) *wire.Request {
			op := options.commit(path, b.base)
			op.Keep, op.Size, op.Low, op.High = b.keep, b.size, uint32(l.Low), uint32(l.High)
			op.Draft, op.Stages, op.Extents = b.draft.id, b.draft.stages, extents
			op.Holes = b.holes
			return &wire.Request{Op: &wire.Request_Commit{Commit: op}, Bucket: []byte(options.Bucket)}
		})
		return err
	}
	var err error
	if b.draft.exists() {
		err = send(b.draft.session)
	} else {
		err = b.client.blocks.InSession(ctx, send)
	}
	if errors.Is(err, syscall.ENOENT) && b.base.Inode != 0 {
		return fserr.New(fserr.ErrConflict, "it was removed or replaced")
	}
	if err != nil {
		return err
	}

	b.noteWritten(b.dirty)
	b.base = metaclient.VersionOf(reply.Entry)
	if b.edits = (edits{keep: b.size}); b.size > 0 {
		b.layout = l
	}
	return nil
}
