package flatlfs

import (
	"cmp"
	"fmt"
	"slices"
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
			case <-idle.C:
				_ = d.appendRecord(nil) // the device remembers a failure, and the next caller gets it
			}
		}
		batch, next = c.gather(batch[:0], next, ids)
		d.commit(batch)
		clear(batch)
		idle.Reset(echoDelay)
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
			pages += o.entry.pages()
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
	d.mu.Lock()
	for _, o := range batch {
		// Release the pages of blocks that were not stored. That is safe even if a half-written record names
		// them: the device has then failed, and nothing will be written over them.
		if o.kind != opDelete && (!o.applied || err != nil) {
			d.space.release(o.entry.page(), o.entry.pages())
		}
	}
	d.mu.Unlock()
	for _, o := range batch {
		d.finish(o, cmp.Or(o.err, err))
	}
}

// writeGathered writes the batch's small blocks, with one I/O for each run of neighbours.
func (d *Disk) writeGathered(batch []*op) {
	ops := slices.DeleteFunc(slices.Clone(batch), func(o *op) bool { return !o.needsWrite() })
	slices.SortFunc(ops, func(a, b *op) int { return cmp.Compare(a.entry.page(), b.entry.page()) })
	for len(ops) > 0 {
		n := 1
		for n < len(ops) && ops[n].entry.page() == ops[n-1].entry.page()+pageNo(ops[n-1].entry.pages()) {
			n++
		}
		buf := encodeRun(ops[:n])
		err := d.dev.writeData(*buf, ops[0].entry.page())
		putBuffer(buf)
		for _, o := range ops[:n] {
			o.err = err
		}
		ops = ops[n:]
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
		case o.kind == opMove:
			o.applied = old == o.from // or else it was deleted meanwhile
		case !old.used():
			if no, o.applied = d.table.claim(); !o.applied {
				o.err = fmt.Errorf("%w: it holds as many blocks as a device can", ErrNoSpace)
			}
		case old.at(o.entry.page()) != o.entry:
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
		d.space.release(old.page(), old.pages())
	}
	switch {
	case !ch.entry.used():
		d.index.remove(old.id())
		d.compactor.deletes.Add(1)
	case !old.used():
		d.index.insert(ch.entry.id(), ch.no)
	}
	d.table.set(ch.no, ch.entry)
}
