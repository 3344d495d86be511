package flatlfs

import (
	"fmt"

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
	pages := storedPages(len(b.Data))
	o := &op{kind: opPut, id: b.ID, data: b.Data, sums: b.Sums, rewrite: b.Rewrite, done: done}
	d.admit(o, pages)
	first, err := d.allocate(pages)
	if err != nil {
		d.finish(o, err)
		return
	}
	o.entry = newEntry(b.ID, first, len(b.Data), blockSum(b.Sums))
	if len(b.Data) <= gatherLimit {
		d.committer.enqueue(o)
		return
	}
	buf := encodeRun([]*op{o})
	d.dev.writeDataAsync(*buf, first, func(err error) {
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

// allocate finds pages for a new block, by compaction if need be.
func (d *Disk) allocate(pages int) (pageNo, error) {
	for more := true; ; more = d.reclaim() {
		d.mu.Lock()
		first, ok := d.space.allocate(fresh, pages)
		d.mu.Unlock()
		if ok {
			return first, nil
		}
		if err := d.dev.err(); err != nil {
			return 0, err
		}
		if !more {
			return 0, ErrNoSpace
		}
	}
}

// encodeRun returns the pages of blocks that lie side by side.
func encodeRun(run []*op) *[]byte {
	first, last := run[0].entry, run[len(run)-1].entry
	buf := getBuffer((int(last.page()-first.page()) + last.pages()) * pageSize)
	rest := *buf
	for _, o := range run {
		n := o.entry.pages() * pageSize
		encodeBlock(rest[:n], o.entry, o.data, o.sums)
		rest, o.written = rest[n:], true
	}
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
