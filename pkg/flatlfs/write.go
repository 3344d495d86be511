package flatlfs

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/flatdfs/flatdfs/internal/checksum"
)

// A block of more than gatherLimit bytes is written by an I/O of its own,
// outside the batch, so that small blocks do not wait for it.
const gatherLimit = 256 << 10

// Block is a block to be written.
type Block struct {
	ID   BlockID
	Data []byte
	// Sums may hold the CRC32C of each UnitSize bytes of Data, as computed by
	// whoever made them. The write fails with ErrDamaged if they do not match.
	Sums []uint32
	// Rewrite stores the block anew even if the disk has it, which replaces a damaged copy in one step.
	Rewrite bool
}

// Write stores a block durably. Writing the same block again does nothing.
func (d *Disk) Write(id BlockID, data []byte) error {
	result := make(chan error, 1)
	d.WriteAsync(Block{ID: id, Data: data}, func(err error) { result <- err })
	return <-result
}

// WriteAsync starts a Write and calls done once with its result. It waits only
// while too much is queued, or while a full disk is compacted. The block must
// not change until done is called, and done must neither block nor use the disk.
func (d *Disk) WriteAsync(b Block, done func(error)) {
	if err := b.prepare(); err != nil {
		done(err)
		return
	}
	if err := d.enter(); err != nil {
		done(err)
		return
	}
	o := &op{kind: opPut, id: b.ID, data: b.Data, sums: b.Sums, rewrite: b.Rewrite, done: done}
	d.admit(o, storedPages(len(b.Data)))
	if len(b.Data) <= gatherLimit {
		d.committer.enqueue(o)
		return
	}
	run := []*op{o}
	if err := d.reclaimUntil(1, func(s *space) bool { s.place(fresh, run); return o.entry.used() }); err != nil {
		d.finish(o, err)
		return
	}
	buf := encodeRun(run)
	d.dev.writeDataAsync(*buf, o.entry.start().page(), func(err error) {
		putBuffer(buf)
		o.err = err
		d.committer.enqueue(o)
	})
}

func (b *Block) prepare() error {
	switch {
	case len(b.Data) > MaxBlockSize:
		return fmt.Errorf("%w: block %d has %d bytes, and the limit is %d", ErrInvalid, b.ID, len(b.Data), MaxBlockSize)
	case b.Sums == nil:
		b.Sums = checksum.Units(b.Data)
	case !checksum.Match(b.Data, b.Sums):
		return fmt.Errorf("block %d was damaged on its way to the disk: %w", b.ID, ErrDamaged)
	}
	return nil
}

// writePlaced writes blocks that were placed together, with one I/O for each run of neighbours.
func (d *Disk) writePlaced(ops []*op) {
	slices.SortFunc(ops, func(a, b *op) int { return cmp.Compare(a.entry.start(), b.entry.start()) })
	for len(ops) > 0 {
		n := 1
		for n < len(ops) && ops[n].entry.start() <= pagesEnd(ops[n-1].entry) {
			n++
		}
		buf := encodeRun(ops[:n])
		err := d.dev.writeData(*buf, ops[0].entry.start().page())
		putBuffer(buf)
		for _, o := range ops[:n] {
			o.err = err
		}
		ops = ops[n:]
	}
}

// pagesEnd returns the end of the last page that a block touches. An empty block touches one too.
func pagesEnd(e entry) address { return max(e.end(), e.start()+1).roundUp(pageSize) }

// encodeRun returns the pages of blocks that lie side by side, with zeros around the blocks.
func encodeRun(run []*op) *[]byte {
	first := run[0].entry.start().page().address()
	buf, filled := getBuffer(int(pagesEnd(run[len(run)-1].entry)-first)), address(0)
	for _, o := range run {
		clear((*buf)[filled : o.entry.start()-first])
		encodeBlock((*buf)[o.entry.start()-first:], o.entry, o.data, o.sums)
		filled, o.written = o.entry.end()-first, true
	}
	clear((*buf)[filled:])
	return buf
}

// Delete removes blocks durably. It ignores those that do not exist.
func (d *Disk) Delete(ids ...BlockID) error {
	var g opGroup
	for _, id := range ids {
		if err := d.enter(); err != nil {
			_ = g.wait()
			return err
		}
		o := &op{kind: opDelete, id: id, done: g.add()}
		d.admit(o, 1)
		d.committer.enqueue(o)
	}
	return g.wait()
}
