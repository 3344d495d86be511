package flatlfs

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/flatdfs/flatdfs/internal/buffer"
)

// Recovery tells what opening a disk found. A power cut alone never loses anything.
type Recovery struct {
	Formatted bool // the device was blank
	// MendedPages were rewritten from their twin, or replayed from their echo.
	MendedPages int
	// LostPages were damaged in both copies. Blocks that they named are gone,
	// and blocks that they deleted may be back.
	LostPages int
}

// load brings a device into a state in which both copies of the metadata agree
// and the log is empty. A power cut at any point leaves it able to start over.
func load(dev *medium) (*Disk, error) {
	sb, formatted, err := findSuperblock(dev)
	if err != nil {
		return nil, err
	}
	// After a killed process, what we read may still be in the device's cache only.
	if err := dev.flush(); err != nil {
		return nil, err
	}
	d := newDisk(dev, sb)
	d.recovery.Formatted = formatted
	for _, step := range []func(*superblock) error{d.mendSuperblocks, d.loadTable, d.replayLog} {
		if err := step(&sb); err != nil {
			return nil, err
		}
	}
	d.buildIndex()
	// The mended copies must be durable before the checkpoint overwrites their twins.
	if err := dev.flush(); err != nil {
		return nil, err
	}
	d.committer.generation = sb.generation + 1
	return d, d.checkpoint()
}

// readMetadata leaves zeros for pages that cannot be read, so that they count
// as damaged and their twins are used. It returns the last error.
func (m *medium) readMetadata(buf []byte, at pageNo) (err error) {
	if m.read(buf, at) == nil {
		return nil
	}
	for page := range slices.Chunk(buf, pageSize) {
		if pageErr := m.read(page, at); pageErr != nil {
			clear(page)
			err = pageErr
		}
		at++
	}
	return err
}

func findSuperblock(dev *medium) (sb superblock, formatted bool, err error) {
	size, err := dev.Size()
	if err == nil {
		err = checkDeviceSize(size)
	}
	if err != nil {
		return sb, false, err
	}
	first, last := buffer.Aligned(pageSize), buffer.Aligned(pageSize)
	errFirst := dev.readMetadata(first, 0)
	tailPage := pageNo(size/pageSize - 1)
	if a, err := decodeSuperblock(first); err == nil {
		tailPage = min(tailPage, a.superblock(tail))
	}
	errLast := dev.readMetadata(last, tailPage)
	sb, err = chooseSuperblock(first, last)
	switch {
	case errors.Is(err, errNoSuperblock):
		if err := cmp.Or(errFirst, errLast); err != nil {
			return sb, false, err
		}
		sb, err = format(dev, size)
		return sb, true, err
	case err == nil && sb.devicePages > size/pageSize:
		err = fmt.Errorf("has %d bytes but was formatted with %d, and was %w; give it back its size",
			size, sb.devicePages*pageSize, ErrForeign)
	}
	return sb, false, err
}

func (d *Disk) mendSuperblocks(sb *superblock) error {
	good, found := buffer.Aligned(pageSize), buffer.Aligned(pageSize)
	sb.encode(good)
	for _, s := range sides {
		if d.dev.read(found, sb.superblock(s)) != nil || !bytes.Equal(found, good) {
			if err := d.mend(good, sb.superblock(s)); err != nil {
				return err
			}
		}
	}
	return nil
}

func (d *Disk) mend(good []byte, at pageNo) error {
	d.recovery.MendedPages++
	return d.dev.writeMetadata(good, at)
}

// loadTable takes the newer good copy of each page, and mends the other.
func (d *Disk) loadTable(sb *superblock) error {
	const step = 256
	copies := [...][]byte{buffer.Aligned(step * pageSize), buffer.Aligned(step * pageSize)}
	for first := 0; first < int(sb.tablePagesUsed); first += step {
		count := min(step, int(sb.tablePagesUsed)-first)
		errHead := d.dev.readMetadata(copies[head][:count*pageSize], sb.tablePage(head, first))
		errTail := d.dev.readMetadata(copies[tail][:count*pageSize], sb.tablePage(tail, first))
		for i := range count {
			a, b := copies[head][i*pageSize:][:pageSize], copies[tail][i*pageSize:][:pageSize]
			found, err := d.loadTablePage(sb, first+i, a, b)
			if err == nil && !found {
				// A device that fails to answer may answer later; giving up on the page would be final.
				err = cmp.Or(errHead, errTail)
				d.recovery.LostPages++
				d.table.grow()
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

func (d *Disk) loadTablePage(sb *superblock, n int, a, b []byte) (found bool, err error) {
	pageA := new(tablePage)
	sequenceA, okA := pageA.decode(a, sb, n)
	if okA && bytes.Equal(a, b) {
		d.table.add(pageA)
		return true, nil
	}
	pageB := new(tablePage)
	switch sequenceB, okB := pageB.decode(b, sb, n); {
	case okB && (!okA || sequenceB > sequenceA):
		d.table.add(pageB)
		return true, d.mend(b, sb.tablePage(head, n))
	case okA:
		d.table.add(pageA)
		return true, d.mend(a, sb.tablePage(tail, n))
	}
	return false, nil
}

func (d *Disk) buildIndex() {
	for n, page := range d.table.pages {
		for i, e := range page {
			if !e.used() {
				continue
			}
			no := entryNo(n)*entriesPerPage + entryNo(i)
			// An ID is in the table twice only if a delete was lost. Keep a copy that reads.
			if twinNo, twin := d.index.find(e.id()); twin.used() {
				if d.verify(twin) == nil {
					d.table.set(no, entry{})
					continue
				}
				d.apply(change{no: twinNo})
			}
			d.index.insert(e.id(), no)
			d.space.occupy(e.page(), e.pages())
		}
	}
}

func (d *Disk) verify(e entry) error {
	u, err := d.readEntry(e, 0, e.length())
	u.Release()
	return err
}
