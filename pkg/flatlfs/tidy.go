package flatlfs

import (
	"errors"
	"time"

	"github.com/flatdfs/flatdfs/internal/buffer"
)

const (
	tidyInterval = time.Second
	// tidyRest is how many times its own duration a step waits, so that callers keep four fifths of the device.
	tidyRest = 4
	// discardSlots bounds one discard, for which writes may have to wait.
	discardSlots = 32
)

// tidyLoop does the work that no caller waits for: health checks, growth, compaction and discards.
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
		_ = d.grow() // a failure sticks, or is tried again
		if d.dev.err() == nil && (d.compactSome() || d.discardSome()) {
			rest = tidyRest * time.Since(start)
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
	d.checkpointer.mu.Lock()
	old := d.checkpointer.last.geometry
	d.checkpointer.mu.Unlock()
	next, ok := old.grown(size)
	if !ok {
		return nil
	}
	if err := d.checkpointAs(func(sb *superblock) { sb.geometry = next }); err != nil {
		return err
	}
	// Or the old superblock would come back to life if the device were cut to its old size.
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

// discardSome tells the device of one run of free slots, and reports whether there was one.
func (d *Disk) discardSome() bool {
	dev, ok := d.dev.Device.(Discarder)
	if !ok || d.compactor.cannotDiscard {
		return false
	}
	// The run is held meanwhile, or new blocks could be discarded with it. A
	// writer that therefore finds no slot waits for this lock, and asks again.
	d.compactor.mu.Lock()
	defer d.compactor.mu.Unlock()
	d.mu.Lock()
	first, _ := d.space.stale.lowest()
	end := first
	for ; end < first+discardSlots && d.space.stale.has(end) && d.space.freeSlots > reserveSlots; end++ {
		d.space.hold(end, 1)
	}
	d.mu.Unlock()
	if end == first {
		return false
	}
	err := dev.Discard(d.space.firstPage(first).offset(), pageNo((end-first)*slotPages).offset())
	d.compactor.cannotDiscard = errors.Is(err, errors.ErrUnsupported) // any other failure costs only this run

	d.mu.Lock()
	defer d.mu.Unlock()
	for slot := first; slot < end; slot++ {
		d.space.unhold(slot, 1)
		d.space.stale.clear(slot)
	}
	return true
}
