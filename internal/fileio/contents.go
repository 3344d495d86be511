package fileio

import (
	"context"
	"errors"
	"math/rand/v2"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/blockio"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/metaclient"
	"github.com/flatdfs/flatdfs/pkg/layout"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// maxLoadTries bounds how often a file may change while it is being opened or read whole.
const maxLoadTries = 16

// openLayout is the layout of a file whose size is not known yet. Its first
// extent is as large as any, so the commit can still choose a smaller layout.
var openLayout = layout.ForSize(layout.MaxFileSize)

// contents is one version of a file's bytes, with the changes made to it since.
// It is not safe for concurrent use.
type contents struct {
	client *Client
	path   string                 // of the file that a commit will rewrite, for the early check of its quota
	base   metaclient.FileVersion // zero for a file that does not exist yet
	layout layout.Layout
	size   int64
	blocks layout.Table[metaclient.Location]
	// storedBytes is the length of all written blocks, also of those that were not loaded into blocks.
	storedBytes int64
	// firstStripe is that of extent 0. It differs between files, so that they do not all start on one disk.
	firstStripe blockio.Stripe

	edits
}

func (c *Client) newContents(path string) *contents {
	return &contents{client: c, path: path, layout: openLayout, firstStripe: blockio.Stripe(rand.Uint32())}
}

// contentsOf starts from what an entry knows, which is all of a file of one extent.
func (c *Client) contentsOf(e *metaclient.Entry) *contents {
	b := &contents{client: c, base: e.FileVersion, layout: openLayout, firstStripe: blockio.Stripe(e.Inode >> 32)}
	if e.Mode.IsRegular() && e.Size > 0 {
		b.layout, b.size, b.keep, b.storedBytes = e.Layout, e.Size, e.Size, e.StoredBytes
		b.blocks.Set(0, e.First)
	}
	return b
}

// load looks a file up with its extents: all of them if the lookup asks for that, or else just the last.
func (c *Client) load(ctx context.Context, path string, l *wire.Lookup) (e metaclient.Entry, b *contents, err error) {
	for range maxLoadTries {
		var reply *wire.Reply
		if reply, err = c.meta.Lookup(ctx, path, l); err != nil {
			return e, nil, err
		}
		if e, b, err = c.finishLoad(ctx, reply, l.WithExtents); !errors.Is(err, fserr.ErrStale) {
			break
		}
	}
	return e, b, err
}

// finishLoad fetches the extents that did not come with the reply to a lookup.
func (c *Client) finishLoad(
	ctx context.Context, reply *wire.Reply, allExtents bool,
) (e metaclient.Entry, b *contents, err error) {
	e = metaclient.NewEntry(reply.Entry)
	b = c.contentsOf(&e)
	next := b.add(reply.Entry.Extents)
	switch {
	case !allExtents && b.layout.Count(b.size) > 1:
		err = b.loadFrom(ctx, b.size-1)
	case reply.More:
		err = b.loadFrom(ctx, next)
	}
	return e, b, err
}

// add returns the offset after the last of the extents.
func (b *contents) add(extents []*wire.Extent) (next int64) {
	for _, e := range extents {
		b.blocks.Set(layout.Index(e.Index), metaclient.LocationOf(e))
		next = b.layout.Extent(layout.Index(e.Index) + 1).Offset
	}
	return next
}

// loadFrom fetches the extents from an offset to the end of the file.
func (b *contents) loadFrom(ctx context.Context, offset int64) error {
	for {
		extents, more, err := b.client.meta.Extents(ctx, b.base, offset, b.size)
		if errors.Is(err, fserr.ErrConflict) || errors.Is(err, syscall.ENOENT) {
			return fserr.ErrStale
		}
		if err != nil {
			return err
		}
		if offset = b.add(extents); !more {
			return nil
		}
	}
}

// setBlock changes where an extent is. Its old place, if it has one, must have been loaded.
func (b *contents) setBlock(i layout.Index, to metaclient.Location) {
	b.storedBytes += int64(to.Length) - int64(b.blocks.Get(i).Length)
	b.blocks.Set(i, to)
}

// stored returns the part of a span that a block holds. The rest of the span is zeros.
func (b *contents) stored(s layout.Span) blockio.Range {
	ref := b.blocks.Get(s.Index)
	count := max(min(s.Length, int(ref.Length)-s.Start), 0)
	origin := metaclient.Origin{File: b.base.Inode, Draft: b.draft.inode, Index: s.Index}
	return blockio.Range{Location: ref, Start: s.Start, Count: count, Origin: origin}
}
