package flatlfs

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/flatdfs/flatdfs/internal/buffer"
)

const (
	checkpointInterval = 30 * time.Second
	// checkpointStep is how many table pages are in flight at once.
	checkpointStep = 1024
)

type checkpointer struct {
	mu   sync.Mutex
	last superblock // as on the device
	wake chan struct{}
}

func (d *Disk) checkpointLoop() {
	tick := time.NewTicker(checkpointInterval)
	defer tick.Stop()
	for {
		select {
		case <-d.stop:
			return
		case <-tick.C:
		case <-d.checkpointer.wake:
			if !d.logHalfFull() { // a checkpoint ended since the wake-up was sent
				continue
			}
		}
		_ = d.checkpoint() // a failure sticks, and the next caller hears of it
	}
}

func (d *Disk) logHalfFull() bool {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return int64(d.logEnd-d.logStart) >= d.geometry.logPages/2
}

// checkpoint writes the dirty table pages and then the superblocks, which frees
// the log up to where it stood. Commits go on meanwhile.
//
// Metadata is overwritten in place, so a power cut can tear it. Each copy is
// therefore flushed before its twin is touched, and one of them is always whole.
func (d *Disk) checkpoint() error {
	c := &d.checkpointer
	c.mu.Lock()
	defer c.mu.Unlock()

	sb := c.last
	d.mu.Lock()
	dirty := d.table.dirty
	d.table.dirty = map[int]struct{}{}
	sb.cluster, sb.generation, sb.logStart = d.cluster, d.committer.generation, d.logEnd
	sb.tablePagesUsed, sb.blocks, sb.pagesUsed = int64(len(d.table.pages)), d.index.count, d.space.pagesUsed
	d.mu.Unlock()
	if len(dirty) == 0 && sb == c.last {
		return d.dev.err()
	}
	sb.sequence++
	sb.changed = time.Now().UnixNano()

	for step := range slices.Chunk(slices.Sorted(maps.Keys(dirty)), checkpointStep) {
		if err := d.writeTablePages(&sb, step); err != nil {
			return err
		}
	}
	if err := writeSuperblocks(d.dev, sb); err != nil {
		return err
	}
	c.last = sb
	d.mu.Lock()
	d.logStart = sb.logStart
	d.mu.Unlock()
	return nil
}

func (d *Disk) writeTablePages(sb *superblock, pages []int) error {
	buf := buffer.Get(len(pages) * pageSize)
	defer buffer.Put(buf)
	for i, n := range pages {
		d.mu.RLock()
		page := *d.table.pages[n]
		d.mu.RUnlock()
		page.encode((*buf)[i*pageSize:], sb, n)
	}
	for _, s := range sides {
		for from, to := 0, 1; from < len(pages); from, to = to, to+1 {
			for to < len(pages) && pages[to] == pages[to-1]+1 {
				to++
			}
			if err := d.dev.writeMetadata((*buf)[from*pageSize:to*pageSize], sb.tablePage(s, pages[from])); err != nil {
				return err
			}
		}
		if err := d.dev.flush(); err != nil {
			return err
		}
	}
	return nil
}

func writeSuperblocks(dev *medium, sb superblock) error {
	page := buffer.Aligned(pageSize)
	sb.encode(page)
	for _, s := range sides {
		if err := dev.writeMetadata(page, sb.superblock(s)); err != nil {
			return err
		}
		if err := dev.flush(); err != nil {
			return err
		}
	}
	return nil
}
