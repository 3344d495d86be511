package client

import (
	"context"
	"errors"
	"math/rand/v2"
	"path"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/layout"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	// maxFetches is how many blocks one read asks for at once.
	maxFetches = 16
	// maxLoadTries bounds how often a file may change while it is being opened or read whole.
	maxLoadTries = 16
)

// openLayout is that of a file whose size is not known yet. Its first extent
// can still become that of any other layout.
var openLayout = layout.ForSize(layout.MaxFileSize)

// contents is one version of a file's bytes, with the changes made to it since.
// It is not safe for concurrent use.
type contents struct {
	client *Client
	base   fileVersion // zero for a file that does not exist yet
	layout layout.Layout
	size   int64
	blocks layout.Table[ident.BlockRef]
	salt   stripe

	edits
}

func (c *Client) newContents() *contents {
	return &contents{client: c, layout: openLayout, salt: stripe(rand.Uint32())}
}

// contentsOf starts from what an Info knows, which is all of a file of one extent.
func (c *Client) contentsOf(info *Info) *contents {
	b := &contents{client: c, base: info.fileVersion, layout: openLayout, salt: stripe(info.inode >> 32)}
	if info.Mode().IsRegular() && info.size > 0 {
		b.layout, b.size, b.keep = info.layout, info.size, info.size
		b.blocks.Set(0, info.first)
	}
	return b
}

// load looks a file up with its extents: all of them if the lookup asks for that, or else just the last.
func (c *Client) load(ctx context.Context, name string, l *wire.Lookup) (info *Info, b *contents, err error) {
	if err := fserr.CheckPath(name); err != nil {
		return nil, nil, err
	}
	l.Path = []byte(name)
	for range maxLoadTries {
		var reply *wire.Reply
		if reply, err = c.lookup(ctx, l); err != nil {
			return nil, nil, err
		}
		if info, b, err = c.loaded(ctx, name, reply, l.WithExtents); !errors.Is(err, ErrStale) {
			break
		}
	}
	return info, b, err
}

// loaded finishes a load, given the reply to its lookup.
func (c *Client) loaded(ctx context.Context, name string, reply *wire.Reply, allExtents bool) (info *Info, b *contents, err error) {
	info = newInfo(name, path.Base(name), reply.Entry)
	b = c.contentsOf(info)
	next := b.add(reply.Entry.Extents)
	switch {
	case !allExtents && b.layout.Count(b.size) > 1:
		err = b.loadFrom(ctx, b.size-1)
	case reply.More:
		err = b.loadFrom(ctx, next)
	}
	return info, b, err
}

// add returns the offset after the last of the extents.
func (b *contents) add(extents []*wire.Extent) (next int64) {
	for _, e := range extents {
		b.blocks.Set(layout.Index(e.Index), refOf(e))
		next = b.layout.Extent(layout.Index(e.Index) + 1).Offset
	}
	return next
}

func (b *contents) loadFrom(ctx context.Context, offset int64) error {
	for {
		op := &wire.Extents{Inode: uint64(b.base.inode), Version: uint64(b.base.version), Offset: offset}
		reply, err := b.client.call(ctx, &wire.Request{Op: &wire.Request_Extents{Extents: op}})
		if errors.Is(err, ErrConflict) || errors.Is(err, syscall.ENOENT) {
			return ErrStale
		}
		if err != nil {
			return err
		}
		if offset = b.add(reply.Entry.GetExtents()); !reply.More {
			return nil
		}
	}
}

// stored returns the part of a span that a block holds. The rest is zeros.
func (b *contents) stored(s layout.Span) blockRange {
	ref := b.blocks.Get(s.Index)
	return blockRange{ref, s.Start, max(min(s.Length, int(ref.Length)-s.Start), 0)}
}

// readPlan is the fetches that a read still needs. It no longer depends on the
// contents, so it can run without the file's lock.
type readPlan struct {
	client  *Client
	file    fileVersion
	fetches []plannedFetch
}

type plannedFetch struct {
	blockRange
	dst []byte
}

// plan fills p, which must end within the file, with what is in memory or a hole.
func (b *contents) plan(p []byte, offset int64) (readPlan, error) {
	plan := readPlan{client: b.client, file: b.base}
	if err := b.settle(0); err != nil {
		return plan, err
	}
	for s := range b.layout.Spans(offset, int64(len(p))) {
		var n int
		if dirty := b.dirtyPiece(s.Index); dirty != nil {
			n = copy(p[:s.Length], (*dirty.buf)[min(s.Start, len(*dirty.buf)):])
		} else if r := b.stored(s); r.length > 0 {
			n, plan.fetches = r.length, append(plan.fetches, plannedFetch{r, p[:r.length]})
		}
		clear(p[n:s.Length])
		p = p[s.Length:]
	}
	return plan, nil
}

func (plan readPlan) run(ctx context.Context) (err error) {
	fetch := func(ctx context.Context, f plannedFetch) error {
		data, err := plan.client.fetch(ctx, f.blockRange)
		copy(f.dst, data)
		return err
	}
	if len(plan.fetches) == 1 {
		err = fetch(ctx, plan.fetches[0])
	} else if len(plan.fetches) > 1 {
		g, ctx := errgroup.WithContext(ctx)
		g.SetLimit(maxFetches)
		for _, f := range plan.fetches {
			g.Go(func() error { return fetch(ctx, f) })
		}
		err = g.Wait()
	}
	return plan.client.explain(ctx, plan.file, err)
}

func (b *contents) readAt(ctx context.Context, p []byte, offset int64) error {
	plan, err := b.plan(p, offset)
	if err != nil {
		return err
	}
	return plan.run(ctx)
}
