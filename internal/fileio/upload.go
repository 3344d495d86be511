package fileio

import (
	"context"
	"errors"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/blockio"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/metaclient"
	"github.com/flatdfs/flatdfs/pkg/layout"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// maxShares is how many calls that share blocks an Upload has under way.
const maxShares = 64

// Upload is a new file that is written from its start to its end, and whose attributes are known only then.
// It is not safe for concurrent use. After a failure it can only be dropped.
type Upload struct{ b *contents }

// Upload starts one. The path serves only to refuse early what cannot fit its quota.
func (c *Client) Upload(path string) Upload { return Upload{c.newContents(path)} }

// Append copies p.
func (u Upload) Append(ctx context.Context, p []byte) error { return u.b.writeAt(ctx, p, u.b.size) }

// Size returns how much has been appended.
func (u Upload) Size() int64 { return u.b.size }

// AppendFile adds one version of a file. It shares the blocks that line up, and copies only the rest.
// Unless the file comes last, its last extent is shared only if it is full.
func (u Upload) AppendFile(ctx context.Context, from metaclient.Entry, isLast bool) error {
	var offset int64
	if from.Layout == openLayout && u.b.size%layout.MaxExtentSize == 0 && from.Size >= layout.MaxExtentSize {
		if offset = from.Size; !isLast {
			offset -= from.Size % layout.MaxExtentSize
		}
		if err := u.share(ctx, from, offset); err != nil {
			return err
		}
	}
	if offset == from.Size {
		return nil
	}
	source, err := u.b.client.OpenRange(ctx, from, offset, from.Size-offset)
	if err != nil {
		return err
	}
	defer source.Abort()
	for end := u.b.size + from.Size - offset; err == nil && u.b.size < end; {
		var next []byte
		if next, err = source.Next(); err == nil {
			err = u.Append(ctx, next)
		}
	}
	return err
}

func (u Upload) share(ctx context.Context, from metaclient.Entry, length int64) error {
	b := u.b
	if err := b.startDraft(ctx); err != nil {
		return err
	}
	to, count := b.layout.At(b.size).Index, int64(b.layout.Count(length))
	for first := int64(0); first < count; first += wire.MaxSharedExtents {
		if err := b.awaitUploads(maxShares - 1); err != nil {
			return err
		}
		r, session, sent := b.stage(nil, nil)(nil), b.draft.session, &upload{done: make(chan struct{})}
		r.GetStage().ShareAt, r.GetStage().Share = int64(to)+first, &wire.Share{
			Inode: uint64(from.Inode), Version: uint64(from.Version),
			First: first, Count: min(count-first, wire.MaxSharedExtents),
		}
		b.uploads = append(b.uploads, sent)
		go func() {
			_, err := session.Change(ctx, r)
			sent.err = metaclient.NoEffect(err)
			if errors.Is(err, syscall.ENOENT) || errors.Is(err, fserr.ErrConflict) {
				sent.err = fserr.ErrStale // the source has changed, which says nothing about the target
			}
			close(sent.done)
		}()
	}
	b.size += length
	return nil
}

// Commit gives the file a path in one step, and returns its version.
func (u Upload) Commit(ctx context.Context, path string, options Options) (metaclient.FileVersion, error) {
	err := u.b.commit(ctx, path, options)
	return u.b.base, err
}

// Drop frees what has not been committed.
func (u Upload) Drop() { u.b.drop() }

// ReadAll returns a file of one extent, whose entry says where that is.
func (c *Client) ReadAll(ctx context.Context, e metaclient.Entry) (_ []byte, isOneBlock bool, _ error) {
	if e.Size == 0 || int64(e.First.Length) != e.Size {
		return nil, e.Size == 0, nil
	}
	whole := blockio.Range{Location: e.First, Count: int(e.Size), Origin: metaclient.Origin{File: e.Inode}}
	data, err := c.blocks.Read(ctx, whole)
	return data, true, c.explain(ctx, e.FileVersion, err)
}
