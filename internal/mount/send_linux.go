package mount

import (
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/flatdfs/flatdfs/internal/blockio"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	// A batch goes when it has batchChanges, when its first has waited for linger, or when somebody waits for it.
	// Each batch costs a flush on every disk and one in etcd, whatever its size.
	batchChanges = 512
	batchBytes   = 16 << 20
	linger       = 20 * time.Millisecond
	// keptBytes is up to how large a change has its blocks kept in the cache. A larger one is a stream's.
	keptBytes = 2 << 20
	// fullPatience gives full disks time to free their removed blocks and to close their gaps.
	fullPatience = 10 * time.Second
)

// storeLoop writes the blocks of one batch while commitLoop commits the batch before it.
func (m *Mount) storeLoop(t *tenure, stored chan<- []*change) {
	defer close(stored)
	timer := time.NewTimer(0)
	defer timer.Stop()
	for t.ctx.Err() == nil {
		m.mu.Lock()
		batch, wait := t.queue.take()
		m.mu.Unlock()
		if len(batch) > 0 {
			if m.store(t, batch) == nil {
				stored <- batch
			}
			continue
		}
		if wait > 0 {
			timer.Reset(wait)
		}
		select {
		case <-t.ctx.Done():
		case <-t.queue.wake:
		case <-timer.C:
		}
	}
}

// take returns the next batch, or else how long it is until that is due. With neither, the queue is empty.
func (q *queue) take() (batch []*change, wait time.Duration) {
	waiting := q.changes[q.taken-q.committed:]
	if len(waiting) == 0 {
		return nil, 0
	}
	if wait = linger - time.Since(waiting[0].accepted); wait > 0 && q.wanted <= q.taken && len(waiting) < batchChanges {
		return nil, wait
	}
	for bytes := int64(0); len(batch) < min(len(waiting), wire.MaxBatchCalls) && bytes < batchBytes; {
		ch := waiting[len(batch)]
		batch, bytes = append(batch, ch), bytes+ch.bytes()
	}
	q.taken += changeNumber(len(batch))
	return batch, 0
}

func (ch *change) bytes() (sum int64) {
	for _, p := range ch.pages {
		sum += int64(len(p.Bytes()))
	}
	return sum
}

func blocksOf(pages []*page) []*blockio.Block {
	blocks := make([]*blockio.Block, len(pages))
	for i, p := range pages {
		blocks[i] = p.Block
	}
	return blocks
}

// store writes the blocks of changes, however long the chunkservers are away. Any other failure ends the tenure.
func (m *Mount) store(t *tenure, batch []*change) error {
	var blocks []*blockio.Block
	for _, ch := range batch {
		blocks = append(blocks, blocksOf(ch.pages)...)
	}
	for pacer := new(retry.Pacer); ; {
		err := t.session.Store(t.ctx, blocks)
		if err == nil {
			return nil
		}
		passing := errors.Is(err, fserr.ErrUnavailable) || errors.Is(err, syscall.EIO) ||
			errors.Is(err, syscall.ENOSPC) && pacer.Elapsed() < fullPatience
		if !passing || pacer.Wait(t.ctx) != nil {
			m.fail(t, batch, err)
			return err
		}
	}
}

func (m *Mount) fail(t *tenure, batch []*change, err error) {
	for _, ch := range batch {
		t.session.Settle(blocksOf(ch.pages), nil, err)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.lose(t, err)
}

func (m *Mount) commitLoop(t *tenure, stored <-chan []*change) {
	for batch := range stored {
		for len(batch) > 0 {
			done, err := m.commit(t, batch)
			if batch = batch[done:]; errors.Is(err, fserr.ErrGrantClosed) { // repair has sealed a replica set
				t.session.Settle(blocksOf(batch[0].pages), nil, err)
				err = m.store(t, batch[:1])
			}
			if err != nil {
				m.fail(t, batch, err)
				break
			}
		}
	}
}

// commit sends stored changes, and returns how many have taken effect.
func (m *Mount) commit(t *tenure, batch []*change) (done int, err error) {
	requests := make([]*wire.Request, len(batch))
	for i, ch := range batch {
		r := ch.request // an earlier attempt may still be reading it
		requests[i] = &wire.Request{
			At: r.At, ToAt: r.ToAt, NewInode: r.NewInode, Op: r.Op,
			Tenure: r.Tenure, Leased: r.Leased, Want: r.Want, TimeNanos: r.TimeNanos,
		}
		if c := r.GetCommit(); len(ch.pages) > 0 {
			requests[i].Op = &wire.Request_Commit{Commit: withExtents(c, blockio.ExtentsOf(blocksOf(ch.pages)))}
		}
	}
	replies, err := t.session.InOrder(t.ctx, requests)
	for i, reply := range replies {
		t.session.Settle(blocksOf(batch[i].pages), reply, nil)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if t.ended {
		return len(replies), errSetAside
	}
	for i, reply := range replies {
		t.noteRecord(reply)
		m.committed(t, batch[i], reply)
	}
	t.queue.changes = slices.Delete(t.queue.changes, 0, len(replies))
	t.queue.committed += changeNumber(len(replies))
	t.noteCommitted()
	m.broadcast()
	return len(replies), err
}

func withExtents(c *wire.Commit, extents []*wire.Extent) *wire.Commit {
	return &wire.Commit{
		Path: c.Path, Inode: c.Inode, IfVersion: c.IfVersion, Keep: c.Keep, Size: c.Size, Low: c.Low, High: c.High,
		Holes: c.Holes, Attrs: c.Attrs, Extents: extents,
	}
}

func (m *Mount) committed(t *tenure, ch *change, reply *wire.Reply) {
	n, small := ch.node, ch.bytes() <= keptBytes
	if ch.request.GetCommit() != nil {
		n.version = ident.Version(reply.Entry.GetVersion())
	}
	for _, p := range ch.pages {
		if n.committed(p, p.Location()) && small && m.handles.files[n.inode] != nil {
			m.cache.add(p.Location().Block, slices.Clone(p.Bytes()))
		}
		p.Free()
	}
	if n != nil && len(ch.pages) > 0 { // an overwrite adds nothing, and an extent takes little, so this is rough
		t.weigh(n, max(int(n.layout.Count(n.stored))*extentBytes-n.weight*entryBytes, 0))
	}
	if ch.removed != nil {
		m.forget(t, ch.removed)
		m.spoil(ch.removed.inode, true)
	}
}
