package flatlfs

import (
	"maps"
	"reflect"
	"slices"
	"sync"
	"time"

	"github.com/flatdfs/flatdfs/internal/buffer"
	"github.com/flatdfs/flatdfs/internal/wake"
)

const (
	checkpointInterval = 5 * time.Second
	// checkpointStep is how many table pages are in flight at once.
	checkpointStep = 1024
)

type checkpointer struct {
	mu   sync.Mutex
	last superblock // as on the device
	wake wake.Signal
}

func (c *checkpointer) superblock() superblock {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.last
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
		_ = d.checkpoint() // callers see the error once the device has failed, or the log is full
	}
}

func (d *Disk) logHalfFull() bool {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return int64(d.logEnd-d.logStart) >= d.geometry.logPages/2
}

// checkpoint writes the dirty table pages and then the superblocks. That frees the part of the log that was
// written before the checkpoint began. Commits go on meanwhile.
//
// Metadata is overwritten in place, so a power cut can tear it. Each copy is
// therefore flushed before its twin is touched, and one of them is always whole.
func (d *Disk) checkpoint() error { return d.checkpointAs(func(*superblock) {}) }

// checkpointAs is checkpoint with a change to the superblock.
func (d *Disk) checkpointAs(change func(*superblock)) error {
	d.checkpointer.mu.Lock()
	defer d.checkpointer.mu.Unlock()
	return d.checkpointLocked(change)
}

func (d *Disk) checkpointLocked(change func(*superblock)) error {
	c := &d.checkpointer
	sb := c.last
	sb.clean, sb.mark = false, d.mark.Load()
	change(&sb)
	moved := sb.devicePages != c.last.devicePages
	d.mu.Lock()
	for n := 0; moved && n < len(d.table.pages); n++ {
		d.table.dirty[n] = struct{}{}
	}
	dirty := d.table.dirty
	d.table.dirty = map[int]struct{}{}
	sb.cluster, sb.generation, sb.logStart = d.cluster, d.committer.generation, d.logEnd
	sb.tablePagesUsed, sb.blocks, sb.pagesUsed = int64(len(d.table.pages)), d.index.count, d.space.bytesUsed/pageSize
	d.mu.Unlock()
	if len(dirty) == 0 && reflect.DeepEqual(sb, c.last) {
		return d.dev.err()
	}
	sb.sequence++
	sb.changed = time.Now().UnixNano()

	err := d.writeTablePages(&sb, slices.Sorted(maps.Keys(dirty)))
	if err == nil && moved {
		// The device has grown, so the tail superblock moves. In a sparse file its new page may not be
		// allocatable. Find that out now, before the head superblocks point to the new tail.
		err = d.dev.writeData(buffer.Aligned(pageSize), sb.lastPage())
	}
	if err == nil {
		err = writeSuperblocks(d.dev, sb)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if err != nil {
		maps.Copy(d.table.dirty, dirty)
		return err
	}
	c.last, d.logStart = sb, sb.logStart
	return nil
}

func (d *Disk) writeTablePages(sb *superblock, all []int) error {
	buf := buffer.Get(min(len(all), checkpointStep) * pageSize)
	defer buffer.Put(buf)
	for pages := range slices.Chunk(all, checkpointStep) {
		for i, n := range pages {
			d.mu.RLock()
			page := *d.table.pages[n]
			d.mu.RUnlock()
			page.encode((*buf)[i*pageSize:], sb, n)
		}
		for _, s := range sides {
			if err := d.writeTableCopy(sb, s, pages, *buf); err != nil {
				return err
			}
		}
	}
	return nil
}

func (d *Disk) writeTableCopy(sb *superblock, s side, pages []int, buf []byte) error {
	for len(pages) > 0 {
		at, n := sb.tablePage(s, pages[0]), 1
		for n < len(pages) && sb.tablePage(s, pages[n]) == at+pageNo(n) {
			n++
		}
		if err := d.dev.writeData(buf[:n*pageSize], at); err != nil {
			return err
		}
		pages, buf = pages[n:], buf[n*pageSize:]
	}
	return d.dev.flush()
}

func writeSuperblocks(dev *medium, sb superblock) error {
	page := buffer.Aligned(pageSize)
	sb.encode(page)
	places := sb.superblocks()
	for _, step := range [][]pageNo{places[:1], places[1:]} {
		for _, at := range step {
			if err := dev.writeMetadata(page, at); err != nil {
				return err
			}
		}
		if err := dev.flush(); err != nil {
			return err
		}
	}
	return nil
}
