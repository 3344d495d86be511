package flatlfs

import (
	"errors"
	"time"

	"github.com/flatdfs/flatdfs/internal/buffer"
)

const (
	tidyInterval = time.Second
	// After each step, tidyLoop rests for tidyRest times as long as the step took. That leaves four fifths of
	// the device's time to callers.
	tidyRest = 4
	// discardSlots bounds one discard, for which writes may have to wait.
	discardSlots = 32
)

// tidyLoop does the work that no caller waits for: health checks, growth, shrinking the table, compaction
// and discards.
func (d *Disk) tidyLoop() {
	timer := time.NewTimer(tidyInterval)
	defer timer.Stop()
	for {
		select {
		case <-d.stop:
			return
		case <-timer.C:
		}
		start, rest := time.Now(), tidyInterval
		d.checkHealth()
		_ = d.grow() // the device remembers a failed write; anything else is retried
		if d.dev.err() == nil {
			if shrunk := d.shrinkTable(); d.compactSome() || d.discardSome() || shrunk {
				rest = tidyRest * time.Since(start)
			}
		}
		timer.Reset(rest)
	}
}

// grow takes up the space of an enlarged device. It is one checkpoint that
// writes the whole table to the new tail before any superblock names it, so a
// power cut leaves either the old geometry or the new.
func (d *Disk) grow() error {
	size, err := d.dev.Size()
	if err != nil {
		return err
	}
	d.reshaping.Lock()
	defer d.reshaping.Unlock()
	old := d.checkpointer.superblock().geometry
	next, ok := old.grown(size)
	if !ok {
		return nil
	}
	if err := d.checkpointAs(func(sb *superblock) { sb.geometry = next }); err != nil {
		return err
	}
	// Erase the old tail superblock. It would be taken for valid if the device were ever cut back to its old size.
	if err := d.dev.writeMetadata(buffer.Aligned(pageSize), old.lastPage()); err != nil {
		return err
	}
	if err := d.dev.flush(); err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.space.grow(next)
	d.table.maxPages = int(next.tablePages())
	return nil
}

// discardSome discards one run of free slots on the device, and reports whether there was one.
func (d *Disk) discardSome() bool {
	dev, ok := d.dev.Device.(Discarder)
	if !ok || d.compactor.cannotDiscard {
		return false
	}
	// Take the slots out of the allocator during the discard, or a new block could be written to them and be
	// discarded too. A writer that finds no free slot because of that waits for compactor.mu, and tries
	// again.
	d.compactor.mu.Lock()
	defer d.compactor.mu.Unlock()
	d.mu.Lock()
	first, _ := d.space.stale.lowest()
	end := first
	for ; end < first+discardSlots && d.space.stale.has(end) && d.space.spare() > 0; end++ {
		d.space.hold(end, 1)
	}
	d.mu.Unlock()
	if end == first {
		return false
	}
	err := dev.Discard(int64(d.space.slotStart(first)), int64(end-first)*slotSize)
	d.compactor.cannotDiscard = errors.Is(err, errors.ErrUnsupported) // any other failure costs only this run

	d.mu.Lock()
	defer d.mu.Unlock()
	for slot := first; slot < end; slot++ {
		d.space.unhold(slot, 1)
		d.space.stale.clear(slot)
	}
	return true
}
