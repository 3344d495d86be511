package flatlfs

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/flatdfs/flatdfs/internal/buffer"
)

// The fixed part of the table has an entry for each data page. That is too few for blocks that share pages,
// so the table then overflows into the slots. It takes them in pairs, one for each of its copies, and gives the
// last pair back when the rest has ample room for its entries.
//
// The superblock names the last pair, and every page in a pair names the pair before. So the chain
// breaks only if all 514 pages of a pair are lost.
type slotPair [2]slotNo // by side

func (p slotPair) encode(b []byte) {
	le.PutUint32(b, uint32(p[head]))
	le.PutUint32(b[4:], uint32(p[tail]))
}

func decodePair(b []byte) slotPair { return slotPair{slotNo(le.Uint32(b)), slotNo(le.Uint32(b[4:]))} }

func (g geometry) hasSlots(p slotPair) bool {
	return p[head] != p[tail] && int64(max(p[head], p[tail])) < g.slots
}

// pairOf returns which pair holds page n of the table, or -1 for the fixed part.
func (g geometry) pairOf(n int) int { return max(n-g.pairStart(-1), 0)/slotPages - 1 }

// pairStart returns the first page of the table that a pair holds.
func (g geometry) pairStart(pair int) int { return int(g.fixedPages()) + pair*slotPages }

// findOverflow follows the chain of pairs from the last one, which sb names.
func findOverflow(dev *medium, sb *superblock) error {
	for pair := len(sb.overflow) - 1; pair > 0; pair-- {
		before, err := readLink(dev, sb, pair)
		if err != nil {
			return err
		}
		sb.overflow[pair-1] = before
	}
	return nil
}

func readLink(dev *medium, sb *superblock, pair int) (slotPair, error) {
	page, failure := buffer.Aligned(pageSize), ErrDamaged
	for n := sb.pairStart(pair); n < sb.pairStart(pair+1); n++ {
		for _, s := range sides {
			err := dev.read(page, sb.tablePage(s, n))
			if before := decodePair(page[tableLinkAt:]); err == nil && isTablePage(page, sb, n) && sb.hasSlots(before) {
				return before, nil
			}
			failure = cmp.Or(err, failure)
		}
	}
	return slotPair{}, fmt.Errorf("disk %v has lost both copies of a whole MiB of its table, and was left untouched; "+
		"replace it: %w", sb.disk, failure)
}

// growTable adds a pair of overflow slots, unless the table has room by now.
func (d *Disk) growTable() error {
	d.reshaping.Lock()
	defer d.reshaping.Unlock()
	d.mu.RLock()
	full := d.table.isFull()
	d.mu.RUnlock()
	if !full {
		return nil
	}
	next := d.checkpointer.superblock()
	if !next.version.packs() || next.tablePages()+slotPages > maxTablePages {
		return fmt.Errorf("%w: it holds as many blocks as a device can", ErrNoSpace)
	}
	var pair slotPair
	err := d.reclaimUntil(int64(len(pair)), func(s *space) bool {
		if s.spare() < int64(len(pair)) {
			return false
		}
		pair = slotPair{head: s.lowestFree(), tail: s.free.highest()} // far apart, so that damage takes only one
		s.occupyPair(pair)
		return true
	})
	if err != nil {
		return err
	}
	next.overflow = append(slices.Clip(next.overflow), pair)
	if err = d.formatLastPair(&next); err == nil {
		err = d.checkpointAs(func(sb *superblock) { sb.overflow = next.overflow })
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if err != nil { // either no superblock was written, or the device has failed and takes no more writes
		d.space.releasePair(pair)
		return err
	}
	d.table.maxPages = int(next.tablePages())
	return nil
}

// formatLastPair durably fills it with empty pages, so that all of them name the pair before.
func (d *Disk) formatLastPair(sb *superblock) error {
	buf, first := getBuffer(slotSize), sb.pairStart(len(sb.overflow)-1)
	defer putBuffer(buf)
	var empty tablePage
	for i := range slotPages {
		empty.encode((*buf)[i*pageSize:], sb, first+i)
	}
	for _, s := range sides {
		if err := d.dev.writeData(*buf, sb.tablePage(s, first)); err != nil {
			return err
		}
	}
	return d.dev.flush()
}

// shrinkTable gives the last pair back if the rest would be at least half empty, and reports whether it did.
func (d *Disk) shrinkTable() (shrunk bool) {
	d.reshaping.Lock()
	defer d.reshaping.Unlock()
	g := d.checkpointer.superblock().geometry
	if len(g.overflow) == 0 {
		return false
	}
	keep := g.pairStart(len(g.overflow) - 1)
	// Writers wait for the pages that the entries move to. In a table that is half empty, those are few.
	roomy := func() bool { return d.Stats().Blocks <= int64(keep)*entriesPerPage/2 }
	if roomy() && d.checkpoint() == nil { // so that they wait for no other pages
		d.committer.paused(func() { shrunk = roomy() && d.dropLastPair(keep) == nil })
	}
	return shrunk
}

// dropLastPair moves the entries of the pages from keep on to earlier ones, and writes a checkpoint without
// those pages.
//
// The moves are not logged, so no batch may commit until that checkpoint is complete. Otherwise a block could
// be deleted in its new entry, and a power cut would bring it back in its old one. As it is, a power cut leaves
// at worst two equal entries, of which opening drops one.
func (d *Disk) dropLastPair(keep int) error {
	d.checkpointer.mu.Lock()
	defer d.checkpointer.mu.Unlock()
	// In a sparse file, writing a table page for the first time can fail for lack of space. Find that out while
	// nothing has moved yet.
	if err := d.checkpointLocked(func(*superblock) {}); err != nil {
		return err
	}
	d.committer.echo = nil // it has the old numbers, and both tables have its changes
	d.mu.Lock()
	d.renumber(keep)
	d.mu.Unlock()
	pairs := d.checkpointer.last.overflow
	if err := d.checkpointLocked(func(sb *superblock) { sb.overflow = pairs[:len(pairs)-1] }); err != nil {
		return d.dev.fail(err)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.space.releasePair(pairs[len(pairs)-1])
	return nil
}

// renumber cuts the table to keep pages, which must have room for all entries.
func (d *Disk) renumber(keep int) {
	for _, page := range d.table.pages[min(keep, len(d.table.pages)):] {
		for _, e := range page {
			if e.used() {
				d.index.remove(e.id())
			}
		}
	}
	for i, page := range d.table.cut(keep) {
		for _, e := range page {
			if e.used() {
				no, _ := d.table.claim()
				d.table.set(no, e)
				d.index.insert(e.id(), no)
				for w := range d.walks {
					w.noteMove(e.id(), keep+i, int(no/entriesPerPage))
				}
			}
		}
	}
}
