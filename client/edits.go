package client

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/buffer"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/pkg/layout"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// An open file holds at most this many extents in memory: 24 MiB.
const (
	maxDirty   = 8
	maxFlights = 4
	// flightPieces share one call to the master, and so one write to etcd.
	flightPieces = 4
)

var errTooLarge = fserr.New(syscall.EFBIG, "a file may have 1 PiB")

// edits are the changes that are not committed yet. Changed extents stay in
// memory, and go out with the commit. Only when there are too many are the
// oldest written early, and staged in a draft on the master.
type edits struct {
	changed bool
	keep    int64    // how much of the base version has not been truncated away
	dirty   []*piece // oldest first
	flying  []*flight
	session *session // that owns the draft
	draft   uint64
	stages  int64 // calls that have been made for it
}

// flight is some pieces on their way into the draft.
type flight struct {
	pieces []*piece
	done   chan struct{}
	err    error
}

func (f *flight) carries(i layout.Index) bool {
	return slices.ContainsFunc(f.pieces, func(p *piece) bool { return p.index == i })
}

func inFileOrder(x, y *piece) int { return cmp.Compare(x.index, y.index) }

func (e *edits) dirtyPiece(i layout.Index) *piece {
	for _, p := range slices.Backward(e.dirty) {
		if p.index == i {
			return p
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
		dirty.write(s.Start, p[:s.Length])
		p, offset = p[s.Length:], offset+int64(s.Length)
		b.size, b.changed = max(b.size, offset), true
	}
	return nil
}

func (p *piece) write(start int, data []byte) {
	old, end := len(*p.buf), start+len(data)
	if end > cap(*p.buf) {
		grown := buffer.Get(end)
		copy(*grown, *p.buf)
		p.free()
		p.buf = grown
	}
	*p.buf = (*p.buf)[:max(old, end)]
	clear((*p.buf)[min(old, start):start])
	copy((*p.buf)[start:], data)
}

// edit returns the piece to write a span to, with the extent's other bytes in it.
func (b *contents) edit(ctx context.Context, s layout.Span) (*piece, error) {
	if p := b.dirtyPiece(s.Index); p != nil {
		return p, nil
	}
	if slices.ContainsFunc(b.flying, func(f *flight) bool { return f.carries(s.Index) }) {
		if err := b.settle(0); err != nil {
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
		if old, err = b.client.fetch(ctx, blockRange{ref, 0, int(ref.Length)}); err != nil {
			if err = b.client.explain(ctx, b.base, err); errors.Is(err, ErrStale) {
				err = ErrConflict // which the commit would find anyway
			}
			return nil, err
		}
	}
	room := max(len(old), s.Start+s.Length)
	if s.Index > 0 { // a file that has come this far will likely fill the extent
		room = b.layout.Extent(s.Index).Length
	}
	p := &piece{index: s.Index, stripe: b.salt + stripe(s.Index), buf: buffer.Get(room)}
	*p.buf = append((*p.buf)[:0], old...)
	b.dirty = append(b.dirty, p)
	return p, nil
}

func (b *contents) stageOldest(ctx context.Context) error {
	if err := b.settle(maxFlights - 1); err != nil {
		return err
	}
	if b.draft == 0 {
		// Creating the draft on its own finds an expired session while that still costs nothing.
		err := b.client.inSession(ctx, func(s *session) error {
			b.session, b.draft, b.stages = s, s.drafts.Add(1), 0
			_, err := s.change(ctx, b.stage(nil)(nil))
			return noEffect(err)
		})
		if err != nil {
			return err
		}
	}
	f := &flight{pieces: slices.SortedFunc(slices.Values(b.dirty[:flightPieces]), inFileOrder), done: make(chan struct{})}
	b.dirty, b.flying = slices.Delete(b.dirty, 0, flightPieces), append(b.flying, f)
	go func(s *session, stage func([]*wire.Extent) *wire.Request) {
		_, err := s.upload(ctx, f.pieces, stage)
		f.err = noEffect(err)
		close(f.done)
	}(b.session, b.stage(nil))
	return nil
}

// stage prepares one call. If that fails, so does the file.
func (b *contents) stage(truncate *int64) func([]*wire.Extent) *wire.Request {
	b.stages++
	draft, l := b.draft, b.layout
	return func(extents []*wire.Extent) *wire.Request {
		op := &wire.Stage{Draft: draft, Low: uint32(l.Low), High: uint32(l.High), Truncate: truncate, Extents: extents}
		return &wire.Request{Op: &wire.Request_Stage{Stage: op}}
	}
}

// settle waits until at most limit flights are under way. After an error the contents are unusable.
func (b *contents) settle(limit int) error {
	for len(b.flying) > limit {
		f := b.flying[0]
		b.flying = slices.Delete(b.flying, 0, 1)
		if <-f.done; f.err != nil {
			return f.err
		}
		for _, p := range f.pieces {
			b.blocks.Set(p.index, p.ref())
			p.free()
		}
	}
	return nil
}

func (b *contents) truncate(ctx context.Context, size int64) error {
	if size > layout.MaxFileSize {
		return errTooLarge
	}
	shrinks := size < b.size
	if b.size, b.changed = size, true; !shrinks {
		return nil
	}
	if err := b.settle(0); err != nil {
		return err
	}
	if size == 0 {
		b.drop()
		b.blocks, b.layout, b.changed = layout.Table[ident.BlockRef]{}, openLayout, true
		return nil
	}
	last := b.layout.At(size - 1)
	length := int(size - last.Offset)
	b.keep = min(b.keep, size)
	b.blocks.Truncate(last.Index + 1)
	if ref := b.blocks.Get(last.Index); int(ref.Length) > length {
		ref.Length = uint32(length)
		b.blocks.Set(last.Index, ref)
	}
	b.dirty = slices.DeleteFunc(b.dirty, func(p *piece) bool { return p.index > last.Index })
	if p := b.dirtyPiece(last.Index); p != nil {
		*p.buf = (*p.buf)[:min(len(*p.buf), length)]
	}
	if b.draft == 0 {
		return nil
	}
	_, err := b.session.change(ctx, b.stage(&size)(nil))
	return noEffect(err)
}

// commit makes the edits the file's next version, in one step.
func (b *contents) commit(ctx context.Context, path string, options writeOptions) error {
	if err := b.settle(0); err != nil {
		return err
	}
	l := b.layout
	if b.keep == 0 && b.draft == 0 {
		l = layout.ForSize(b.size)
	}
	slices.SortFunc(b.dirty, inFileOrder)
	if b.size < rpc.BulkSize && l.Count(b.size) == 1 && len(b.dirty) == 1 {
		b.dirty[0].stripe = anyStripe
	}
	var reply *wire.Reply
	send := func(s *session) (err error) {
		reply, err = s.upload(ctx, b.dirty, func(extents []*wire.Extent) *wire.Request {
			op := options.commit(path, b.base)
			op.Keep, op.Size, op.Low, op.High = b.keep, b.size, uint32(l.Low), uint32(l.High)
			op.Draft, op.Stages, op.Extents = b.draft, b.stages, extents
			return &wire.Request{Op: &wire.Request_Commit{Commit: op}}
		})
		return err
	}
	var err error
	if b.draft != 0 {
		err = send(b.session)
	} else {
		err = b.client.inSession(ctx, send)
	}
	if errors.Is(err, syscall.ENOENT) && b.base.inode != 0 {
		return fserr.New(ErrConflict, "it was removed or replaced")
	}
	if err != nil {
		return err
	}

	for _, p := range b.dirty {
		b.blocks.Set(p.index, p.ref())
		p.free()
	}
	b.base = fileVersion{ident.Inode(reply.Entry.GetInode()), Version(reply.Entry.GetVersion())}
	if b.edits = (edits{keep: b.size}); b.size > 0 {
		b.layout = l
	}
	return nil
}

// drop abandons the edits. Their space comes back in the background.
func (b *contents) drop() {
	old := b.edits
	if b.edits = (edits{}); old.draft == 0 {
		for _, p := range old.dirty {
			p.free()
		}
		return
	}
	b.client.spawn(func(ctx context.Context) {
		for _, f := range old.flying {
			<-f.done
		}
		old.session.insist(ctx, &wire.Request{Op: &wire.Request_Discard{Discard: &wire.Discard{Draft: old.draft}}})
	})
}
