package chunkserver

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/pkg/flatlfs"
)

const (
	deleteInterval = 100 * time.Millisecond
	// maxPendingDeletes limits how many blocks of a disk wait for deletion. Beyond it, the oldest are deleted early.
	maxPendingDeletes = 1 << 21
	// A disk with less than 1/lowSpaceFraction of its space free deletes blocks without waiting for the grace period.
	lowSpaceFraction = 8
)

// pendingDeletes queues the blocks that no file needs any more. They stay on the disk for a grace period, so that
// clients that are still reading them can finish. The queue is kept only in memory: after a restart, the inventory
// finds those blocks again.
type pendingDeletes struct {
	outOfSpace atomic.Bool // a write found no space

	deleting sync.Mutex // held from choosing blocks until they are deleted
	mu       sync.Mutex
	queue    []deleteBatch
	queued   map[flatlfs.BlockID]struct{}
	bytes    int64
}

// deleteBatch is a group of blocks whose grace period ends at the same time.
type deleteBatch struct {
	due    time.Time
	blocks []flatlfs.BlockID
	bytes  int64
}

func (p *pendingDeletes) size() int64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.bytes
}

// cancel forgets all pending deletes, after waiting for one that is under way. It is called when a new leader takes
// over, and when the master refuses the disks. If etcd was restored from a backup, files may need these blocks again.
// If not, the next inventory schedules them anew.
func (p *pendingDeletes) cancel() {
	p.deleting.Lock()
	defer p.deleting.Unlock()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.queue, p.queued, p.bytes = nil, nil, 0
}

// scheduleDelete queues blocks for deletion after the grace period.
func (d *disk) scheduleDelete(blocks []uint64, grace time.Duration) {
	p := &d.pendingDeletes
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.queued == nil {
		p.queued = map[flatlfs.BlockID]struct{}{}
	}
	batch := deleteBatch{due: time.Now().Add(grace)}
	for _, block := range blocks {
		id := flatlfs.BlockID(block)
		_, known := p.queued[id]
		if size, ok := d.Size(id); ok && !known {
			p.queued[id] = struct{}{}
			batch.blocks, batch.bytes = append(batch.blocks, id), batch.bytes+d.Footprint(size)
		}
	}
	if len(batch.blocks) > 0 {
		p.queue, p.bytes = append(p.queue, batch), p.bytes+batch.bytes
	}
}

// deleteOldest deletes the oldest batch if its grace period is over, or early if the disk is short of space or the
// queue is too long. It reports whether it deleted one.
func (d *disk) deleteOldest(outOfSpace bool) bool {
	stats := d.Stats()
	lowOnSpace := stats.CapacityBytes-stats.UsedBytes < stats.CapacityBytes/lowSpaceFraction
	p := &d.pendingDeletes
	p.deleting.Lock()
	defer p.deleting.Unlock()
	p.mu.Lock()
	early := outOfSpace || lowOnSpace || len(p.queued) > maxPendingDeletes
	if len(p.queue) == 0 || time.Now().Before(p.queue[0].due) && !early {
		p.mu.Unlock()
		return false
	}
	batch := p.queue[0]
	p.mu.Unlock()

	_ = d.Delete(batch.blocks...) // an error means that the disk has failed, which heartbeats report

	p.mu.Lock()
	defer p.mu.Unlock()
	for _, id := range batch.blocks {
		delete(p.queued, id)
	}
	p.queue[0] = deleteBatch{}
	if p.queue, p.bytes = p.queue[1:], p.bytes-batch.bytes; len(p.queue) == 0 {
		p.queue, p.queued = nil, nil
	}
	return true
}

func (s *Server) deleteLoop(ctx context.Context) {
	for retry.Sleep(ctx, deleteInterval) == nil {
		for _, d := range s.disks {
			for outOfSpace := d.pendingDeletes.outOfSpace.Swap(false); ctx.Err() == nil; {
				if !d.deleteOldest(outOfSpace) {
					break
				}
			}
		}
	}
}
