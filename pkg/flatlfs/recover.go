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
	Formatted bool // the device was not a disk before
	// MendedPages counts damaged or outdated metadata pages that were repaired: rewritten from their other
	// copy or, in the log, replayed from the next record, which repeats their changes.
	MendedPages int
	// LostPages were damaged in both copies. Blocks that they named are gone,
	// and blocks that they deleted may be back.
	LostPages int
	// LostLog means that the log was destroyed while the disk was not closed
	// cleanly. Changes of the last seconds before that may be undone.
	LostLog bool
}

// load recovers a device to a state in which both copies of the metadata agree and the log is empty. After a
// power cut at any point, it can simply be run again. It formats the device if findSuperblock fails with one
// of the errors in formatIf.
func load(dev *medium, formatIf ...error) (*Disk, error) {
	sb, err := findSuperblock(dev)
	formatted := slices.Contains(formatIf, err)
	if formatted {
		sb, err = format(dev, errors.Is(err, ErrBlank))
	}
	if err != nil {
		return nil, err
	}
	// If the previous process was killed, its last writes may be readable but not yet durable. Flush before
	// relying on them.
	if err := dev.flush(); err != nil {
		return nil, err
	}
	if err := findOverflow(dev, &sb); err != nil {
		return nil, err
	}
	d := newDisk(dev, sb)
	if d.recovery.Formatted = formatted; formatted {
		d.space.stale = bitmap{}
	}
	for _, step := range []func(*superblock) error{d.repairSuperblocks, d.loadTable, d.replayLog} {
		if err := step(&sb); err != nil {
			return nil, err
		}
	}
	d.buildIndex()
	if dev.readOnly {
		return d, nil
	}
	// The repaired copies must be durable before the checkpoint overwrites the other copies.
	if err := dev.flush(); err != nil {
		return nil, err
	}
	d.committer.generation = sb.generation + 1
	if err := d.checkpoint(); err != nil {
		return nil, err
	}
	if err := d.grow(); err != nil && !errors.Is(err, ErrNoSpace) {
		return nil, err
	}
	return d, nil
}

// readMetadata leaves zeros for pages that cannot be read, so that they count as damaged and their other
// copies are used. It returns the last error.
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

// findSuperblock fails with ErrBlank or ErrForeign if there is none.
func findSuperblock(dev *medium) (sb superblock, err error) {
	size, err := dev.presentSize()
	if err == nil {
		err = checkDeviceSize(size)
	}
	if err != nil {
		return sb, err
	}
	heads, last := buffer.Aligned(signaturePages*pageSize), buffer.Aligned(pageSize)
	errHead := dev.readMetadata(heads, 0)
	// A program that reuses the device overwrites its head, but may leave our tail superblock. Restoring the
	// head from that would destroy the new data.
	if other := (ends{head: heads, size: size}).identify(); other != "" && !pageIntact(heads, superblockMagic) {
		return sb, foreign(other)
	}
	lastPage := pageNo(size/pageSize - 1)
	sb, headErr := chooseSuperblock(heads[:pageSize], heads[pageSize:2*pageSize])
	if headErr == nil {
		lastPage = min(lastPage, sb.lastPage())
	}
	errTail := dev.readMetadata(last, lastPage)
	sb, err = chooseSuperblock(heads[:pageSize], heads[pageSize:2*pageSize], last)
	switch {
	case errors.Is(err, errNoSuperblock):
		if err = cmp.Or(errHead, errTail); err == nil {
			err = classify(dev, size)
		}
		if errors.Is(err, ErrForeign) && oursOrZero(heads) {
			return searchTail(dev, size, err)
		}
	case err == nil && headErr != nil && !oursOrZero(heads):
		err = foreign(fmt.Sprintf("the tail of disk %v behind unknown data "+
			"(if that is only damage, zero the first 128 KiB, and the head is rebuilt)", sb.disk))
	case err == nil && sb.devicePages > size/pageSize:
		err = fmt.Errorf("%w: it has %d bytes and had %d; give it back its size",
			ErrShrunk, size, sb.devicePages*pageSize)
	}
	return sb, err
}

func oursOrZero(pages []byte) bool {
	for page := range slices.Chunk(pages, pageSize) {
		if !isZero(page) && !hasOurMagic(page) {
			return false
		}
	}
	return true
}

// searchTail looks for the tail superblock shortly before the end of the device. That is for a device that
// has lost its head superblocks, and was enlarged by too little for the tail to be moved to the new end (see
// geometry.grown). If it finds none, it returns otherwise.
func searchTail(dev *medium, size int64, otherwise error) (superblock, error) {
	const step = 256
	buf, end := buffer.Aligned(step*pageSize), pageNo(size/pageSize)
	for stop := end - end/128 - 4*step; end > stop && dev.read(buf, end-step) == nil; end -= step {
		for i := pageNo(step - 1); i >= 0; i-- {
			page := buf[i.offset():][:pageSize]
			if sb, err := decodeSuperblock(page); err == nil && sb.lastPage() == end-step+i {
				return sb, nil
			}
			// Something else was written after the enlargement, so whatever lies before it is a leftover.
			if !isZero(page) {
				return superblock{}, otherwise
			}
		}
	}
	return superblock{}, otherwise
}

func (d *Disk) repairSuperblocks(sb *superblock) error {
	good, found := buffer.Aligned(pageSize), buffer.Aligned(pageSize)
	sb.encode(good)
	for _, at := range sb.superblocks() {
		if d.dev.read(found, at) != nil || !bytes.Equal(found, good) {
			if err := d.repairPage(good, at); err != nil {
				return err
			}
		}
	}
	return nil
}

func (d *Disk) repairPage(good []byte, at pageNo) error {
	d.recovery.MendedPages++
	return d.dev.writeMetadata(good, at)
}

// loadTable takes the newer intact copy of each page, and rewrites the other from it.
func (d *Disk) loadTable(sb *superblock) error {
	const step = 256
	copies := [...][]byte{buffer.Aligned(step * pageSize), buffer.Aligned(step * pageSize)}
	for first, count := 0, 0; first < int(sb.tablePagesUsed); first += count {
		count = min(step, int(sb.tablePagesUsed)-first)
		count = min(sb.adjacentPages(head, first, count), sb.adjacentPages(tail, first, count))
		errHead := d.dev.readMetadata(copies[head][:count*pageSize], sb.tablePage(head, first))
		errTail := d.dev.readMetadata(copies[tail][:count*pageSize], sb.tablePage(tail, first))
		for i := range count {
			a, b := copies[head][i*pageSize:][:pageSize], copies[tail][i*pageSize:][:pageSize]
			found, err := d.loadTablePage(sb, first+i, a, b)
			if err == nil && !found {
				// If a read failed, fail the open: the error may be temporary, while giving up on the page is final.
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
		return true, d.repairPage(b, sb.tablePage(head, n))
	case okA:
		d.table.add(pageA)
		return true, d.repairPage(a, sb.tablePage(tail, n))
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
			// An ID is in the table twice if shrinkTable was cut short, or if a delete was lost. Keep a copy
			// that reads.
			if twinNo, twin := d.index.find(e.id()); twin.used() {
				if twin == e || d.verify(twin) == nil {
					d.table.set(no, entry{})
					continue
				}
				d.apply(change{no: twinNo})
			}
			d.index.insert(e.id(), no)
			d.space.occupy(e)
		}
	}
}
