package flatlfs

import (
	"cmp"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/flatdfs/flatdfs/internal/buffer"
)

const (
	// maxBatchOps keeps a record, with its echo of the previous one (see log.go), within a quarter of the
	// smallest log.
	maxBatchOps = minLogPages / 4 * changesPerPage / 2
	// maxBatchPages bounds the data that one batch gathers: about 4 MiB.
	maxBatchPages = 1024 - gatherLimit/pageSize
	// echoDelay is how long the last record may stay without its echo.
	echoDelay = 200 * time.Millisecond
)

// commitLoop is the group commit: whatever was queued during one batch forms
// the next. A batch writes its data and one log record, then flushes once.
//
// With a single flush, a power cut can persist a record but not its data, so recovery must verify the blocks
// of the last record. Earlier records need no check, because no record is written before the previous one is
// flushed. An idle disk appends a record that holds only the echo. After that the last batch is no longer in
// the last record, so recovery treats a bad block in it as damage, and does not drop it as a torn write.
func (d *Disk) commitLoop() {
	c := &d.committer
	defer close(c.stopped)
	idle := time.NewTimer(echoDelay)
	defer idle.Stop()
	var batch []*op
	var next *op
	ids := map[BlockID]struct{}{}
	for {
		for next == nil {
			var open bool
			select {
			case next, open = <-c.queue:
				if !open {
					return
				}
			case f := <-c.pauses:
				f()
			case <-idle.C:
				_ = d.appendRecord(nil) // the device remembers a failure, and the next caller gets it
			}
		}
		batch, next = c.gather(batch[:0], next, ids)
		d.commit(batch)
		clear(batch)
		idle.Reset(echoDelay)
		select { // with a queue that is never empty, the select above is not reached
		case f := <-c.pauses:
			f()
		default:
		}
	}
}

// gather fills a batch, beginning with o, and returns an op that did not fit.
// A batch changes a block at most once, which lets replay take its changes one by one.
func (c *committer) gather(batch []*op, o *op, ids map[BlockID]struct{}) (_ []*op, leftOver *op) {
	clear(ids)
	for pages := 0; o != nil; {
		if _, again := ids[o.id]; again || len(batch) == maxBatchOps || pages >= maxBatchPages {
			break
		}
		ids[o.id] = struct{}{}
		if o.needsWrite() {
			pages += storedPages(len(o.data))
		}
		batch = append(batch, o)
		select {
		case o = <-c.queue:
		default:
			o = nil
		}
	}
	return batch, o
}

func (o *op) needsWrite() bool { return o.kind != opDelete && !o.written }

func (d *Disk) commit(batch []*op) {
	d.writeGathered(batch)
	changes := d.plan(batch)
	err := d.dev.err()
	if len(changes) > 0 {
		err = d.appendRecord(changes)
	}
	var starved []*op
	for _, o := range batch {
		if o.starved && err == nil {
			starved = append(starved, o)
		} else {
			d.finish(o, cmp.Or(o.err, err))
		}
	}
	if starved != nil {
		go d.feed(starved) // making room takes batches of its own, so this loop cannot wait for it
	}
}

// writeGathered places and writes the batch's small blocks.
func (d *Disk) writeGathered(batch []*op) {
	ops := slices.DeleteFunc(slices.Clone(batch), func(o *op) bool { return !o.needsWrite() })
	d.mu.Lock()
	d.space.place(fresh, ops)
	d.mu.Unlock()
	d.writePlaced(slices.DeleteFunc(ops, func(o *op) bool { return !o.entry.used() }))
}

// feed makes room for ops that found none, and queues them again. If there can be none, it fails them.
func (d *Disk) feed(starved []*op) {
	errSpace := sync.OnceValue(func() error {
		return d.reclaimUntil(1, func(s *space) bool { return s.spare() > 0 })
	})
	errTable := sync.OnceValue(d.growTable)
	for _, o := range starved {
		makeRoom := errSpace
		if o.written {
			makeRoom = errTable
		}
		if err := makeRoom(); err != nil {
			d.finish(o, err)
		} else {
			o.starved = false
			d.committer.enqueue(o)
		}
	}
}

// plan decides what each op does to the table.
func (d *Disk) plan(batch []*op) []change {
	changes := make([]change, 0, len(batch))
	d.mu.Lock()
	defer d.mu.Unlock()
	d.table.rewind()
	for _, o := range batch {
		if o.err != nil {
			continue
		}
		no, old := d.index.find(o.id)
		switch {
		case o.kind == opDelete:
			o.applied = old.used()
		case o.needsWrite():
			o.starved = true
		case o.kind == opMove:
			o.applied = old == o.from // or else it was deleted meanwhile
		case !old.used():
			no, o.applied = d.table.claim()
			o.starved = !o.applied
		case old.at(o.entry.start()) != o.entry:
			o.err = fmt.Errorf("block %d: %w", o.id, ErrExists)
		default:
			o.applied = o.rewrite
		}
		if o.applied {
			changes = append(changes, change{no, o.entry})
		}
	}
	return changes
}

// appendRecord logs changes, flushes, and only then applies them.
func (d *Disk) appendRecord(changes []change) error {
	c := &d.committer
	all := slices.Concat(c.echo, changes)
	pages := recordPages(len(all))
	if pages == 0 {
		return nil
	}
	first, err := d.reserveLog(pages)
	if err != nil {
		d.mu.Lock()
		defer d.mu.Unlock()
		for _, ch := range changes { // the disk may go on, so the entries that plan claimed must be found again
			d.table.markRoomy(int(ch.no / entriesPerPage))
		}
		return err
	}
	buf := buffer.Get(pages * pageSize)
	defer buffer.Put(buf)
	encodeRecord(*buf, d.id, c.generation, first, all, len(c.echo))
	for at, rest := first, *buf; len(rest) > 0; { // in two pieces where the ring wraps
		n := min(len(rest)/pageSize, int(d.geometry.logPages)-int(at%lsn(d.geometry.logPages)))
		if err := d.dev.writeMetadata(rest[:n*pageSize], d.geometry.logPage(at)); err != nil {
			return err
		}
		at, rest = at+lsn(n), rest[n*pageSize:]
	}
	if err := d.dev.flush(); err != nil {
		return err
	}
	c.echo = changes
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, ch := range changes {
		d.apply(ch)
	}
	d.logEnd = first + lsn(pages)
	return nil
}

// reserveLog returns the end of the log, once that many pages after it are free.
func (d *Disk) reserveLog(pages int) (lsn, error) {
	d.mu.RLock()
	end, used := d.logEnd, int64(d.logEnd-d.logStart)+int64(pages)
	d.mu.RUnlock()
	if used > d.geometry.logPages {
		return end, d.checkpoint()
	}
	if used > d.geometry.logPages/2 {
		d.checkpointer.wake.Send()
	}
	return end, nil
}

func (d *Disk) apply(ch change) {
	old := d.table.get(ch.no)
	if old.used() {
		d.space.release(old)
	}
	switch {
	case !ch.entry.used():
		d.index.remove(old.id())
		d.space.gaps++
	case !old.used():
		d.index.insert(ch.entry.id(), ch.no)
	}
	d.table.set(ch.no, ch.entry)
}
