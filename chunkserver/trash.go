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
	trashInterval = 100 * time.Millisecond
	// maxTrash bounds the dead blocks that a disk remembers; past it, the oldest go early.
	maxTrash = 1 << 21
	// A disk with less than 1/shortFraction of its space free cuts the grace period.
	shortFraction = 8
	pageSize      = 4096
)

// trash holds dead blocks while their last readers finish. It lives in memory
// only: after a restart, the inventory finds those blocks again.
type trash struct {
	pressed atomic.Bool // a write found no space

	emptying sync.Mutex // held from choosing blocks until they are deleted
	mu       sync.Mutex
	queue    []condemned
	queued   map[flatlfs.BlockID]struct{}
	bytes    int64
}

type condemned struct {
	due    time.Time
	blocks []flatlfs.BlockID
	bytes  int64
}

func (t *trash) size() int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.bytes
}

// pardon is for a new epoch. If etcd was restored, dead blocks may be alive again; if not, the inventory finds them.
func (t *trash) pardon() {
	t.emptying.Lock()
	defer t.emptying.Unlock()
	t.mu.Lock()
	defer t.mu.Unlock()
	t.queue, t.queued, t.bytes = nil, nil, 0
}

// discard has blocks deleted after the grace period.
func (d *disk) discard(blocks []uint64, grace time.Duration) {
	t := &d.trash
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.queued == nil {
		t.queued = map[flatlfs.BlockID]struct{}{}
	}
	c := condemned{due: time.Now().Add(grace)}
	for _, block := range blocks {
		id := flatlfs.BlockID(block)
		_, known := t.queued[id]
		if size, ok := d.Size(id); ok && !known {
			t.queued[id] = struct{}{}
			c.blocks, c.bytes = append(c.blocks, id), c.bytes+int64(size+pageSize-1)/pageSize*pageSize
		}
	}
	if len(c.blocks) > 0 {
		t.queue, t.bytes = append(t.queue, c), t.bytes+c.bytes
	}
}

// emptyOldest deletes the blocks that have waited longest, if their time has come.
func (d *disk) emptyOldest(pressed bool) bool {
	stats := d.Stats()
	short := stats.CapacityBytes-stats.UsedBytes < stats.CapacityBytes/shortFraction
	t := &d.trash
	t.emptying.Lock()
	defer t.emptying.Unlock()
	t.mu.Lock()
	if len(t.queue) == 0 || time.Now().Before(t.queue[0].due) && !pressed && !short && len(t.queued) <= maxTrash {
		t.mu.Unlock()
		return false
	}
	c := t.queue[0]
	t.mu.Unlock()

	_ = d.Delete(c.blocks...) // a failure is the disk's, and the heartbeat reports it

	t.mu.Lock()
	defer t.mu.Unlock()
	for _, id := range c.blocks {
		delete(t.queued, id)
	}
	t.queue[0] = condemned{}
	if t.queue, t.bytes = t.queue[1:], t.bytes-c.bytes; len(t.queue) == 0 {
		t.queue, t.queued = nil, nil
	}
	return true
}

func (s *Server) trashLoop(ctx context.Context) {
	for retry.Sleep(ctx, trashInterval) == nil {
		for _, d := range s.disks {
			for pressed := d.trash.pressed.Swap(false); ctx.Err() == nil; {
				if !d.emptyOldest(pressed) {
					break
				}
			}
		}
	}
}
