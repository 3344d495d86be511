package fileio

import (
	"cmp"
	"context"
	"slices"

	"github.com/flatdfs/flatdfs/internal/blockio"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/metaclient"
	"github.com/flatdfs/flatdfs/pkg/layout"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// An open file holds at most maxDirty + maxUploads*uploadBlocks extents in memory, which is 24 MiB.
const (
	maxDirty   = 8
	maxUploads = 4
	// The blocks of an upload share one call to the master, and so one write to etcd.
	uploadBlocks = 4
)

// draft is a nameless file on the master. It collects the blocks of a large
// write until the commit, and ends with its session. The zero value is no draft.
type draft struct {
	session *blockio.Session
	id      uint64
	inode   ident.Inode
	// stages counts the calls made for the draft. The commit carries it, so that the master notices if one is missing.
	stages int64
}

func (d *draft) exists() bool { return d.id != 0 }

// stage prepares a call that truncates the draft or punches a hole into it, unless those are nil,
// and adds extents to it. If that call fails, the draft can no longer be committed.
func (b *contents) stage(truncate *int64, hole *wire.Hole) blockio.BuildRequest {
	b.draft.stages++
	id, l, file, path := b.draft.id, b.layout, b.base.Inode, b.path
	if file != 0 {
		path = ""
	}
	return func(extents []*wire.Extent) *wire.Request {
		return &wire.Request{Op: &wire.Request_Stage{Stage: &wire.Stage{
			Draft: id, Low: uint32(l.Low), High: uint32(l.High), Truncate: truncate, Hole: hole, Extents: extents,
			ForPath: []byte(path), ForInode: uint64(file),
		}}}
	}
}

// upload is some blocks on their way into the draft.
type upload struct {
	blocks []*blockio.Block
	done   chan struct{}
	err    error
}

func (u *upload) carries(i layout.Index) bool {
	return slices.ContainsFunc(u.blocks, func(block *blockio.Block) bool { return block.Index == i })
}

func inFileOrder(x, y *blockio.Block) int { return cmp.Compare(x.Index, y.Index) }

// startDraft creates it empty, unless it exists. If the session has expired, this call can still move to a new one.
func (b *contents) startDraft(ctx context.Context) error {
	if b.draft.exists() {
		return nil
	}
	return b.client.blocks.InSession(ctx, func(s *blockio.Session) error {
		b.draft = draft{session: s, id: s.NewDraft()}
		reply, err := s.Change(ctx, b.stage(nil, nil)(nil))
		b.draft.inode = ident.Inode(reply.GetEntry().GetInode())
		return metaclient.NoEffect(err)
	})
}

// stageOldest starts to upload the oldest dirty blocks.
func (b *contents) stageOldest(ctx context.Context) error {
	if err := b.awaitUploads(maxUploads - 1); err != nil {
		return err
	}
	if err := b.startDraft(ctx); err != nil {
		return err
	}
	u := &upload{done: make(chan struct{})}
	u.blocks = slices.SortedFunc(slices.Values(b.dirty[:uploadBlocks]), inFileOrder)
	b.dirty, b.uploads = slices.Delete(b.dirty, 0, uploadBlocks), append(b.uploads, u)
	session, build := b.draft.session, b.stage(nil, nil)
	go func() {
		_, err := session.Write(ctx, u.blocks, build)
		u.err = metaclient.NoEffect(err)
		close(u.done)
	}()
	return nil
}

// awaitUploads waits until at most limit uploads are under way. After an error the contents are unusable.
func (b *contents) awaitUploads(limit int) error {
	for len(b.uploads) > limit {
		u := b.uploads[0]
		b.uploads = slices.Delete(b.uploads, 0, 1)
		if <-u.done; u.err != nil {
			return u.err
		}
		b.noteWritten(u.blocks)
	}
	return nil
}

// noteWritten swaps blocks in memory for their places on disk.
func (b *contents) noteWritten(blocks []*blockio.Block) {
	for _, block := range blocks {
		b.setBlock(block.Index, block.Location())
		block.Free()
	}
}
