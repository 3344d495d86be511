package flatlfs

import (
	"errors"

	"github.com/flatdfs/flatdfs/internal/buffer"
)

// replayLog applies the log to the table.
func (d *Disk) replayLog(sb *superblock) error {
	ring := buffer.Aligned(int(sb.logPages) * pageSize)
	readErr := d.dev.readMetadata(ring, sb.logPage(0))
	var pages []logPage
	for n := range lsn(sb.logPages) {
		at := sb.logStart + n
		if p, ok := decodeLogPage(ring[(sb.logPage(at)-sb.ringStart()).offset():], sb); ok && p.lsn == at {
			pages = append(pages, p)
		}
	}
	repaired, lost := countGaps(pages, sb.logStart)
	// If a failed read may hide records, fail the open: the error may be temporary, while giving up on the
	// records is final.
	if readErr != nil && !sb.clean && (lost > 0 || !d.readsAfter(pages, sb)) {
		return readErr
	}
	if err := d.renewLog(ring, sb); err != nil {
		return err
	}
	d.recovery.MendedPages += repaired
	d.recovery.LostPages += lost

	for _, p := range pages {
		for i, ch := range p.changes {
			// Only the last record can be on the device without its data; see commitLoop.
			if p.record == pages[len(pages)-1].record && i >= p.echoes && d.outranData(ch) {
				continue
			}
			d.table.set(ch.no, ch.entry)
		}
	}
	return nil
}

// outranData reports whether a change in the last record reached the device without its block, and so must be
// skipped. A checksum mismatch shows that. An I/O error does not: the write may have been acknowledged, so
// the change is kept, unless it is a move and the block's old place is still intact.
func (d *Disk) outranData(ch change) bool {
	if !ch.entry.used() {
		return false
	}
	err := d.verify(ch.entry)
	if err == nil || errors.Is(err, ErrDamaged) {
		return err != nil
	}
	if int(ch.no/entriesPerPage) >= len(d.table.pages) {
		return false
	}
	old := d.table.get(ch.no)
	return old.used() && old.id() == ch.entry.id() && d.verify(old) == nil
}

// renewLog overwrites each page of the ring that is not an intact log page with an empty one of generation 0.
// That allocates the log in a sparse file. It also lets the next open tell a destroyed log from an empty one:
// a power cut tears one record at most, so more bad pages than that mean damage.
func (d *Disk) renewLog(ring []byte, sb *superblock) error {
	count := 0
	for at := 0; at < len(ring); at += pageSize {
		from := at
		for ; at < len(ring) && !isLogPage(ring[at:], sb.disk); at += pageSize {
			encodeEmptyLogPage(ring[at:][:pageSize], sb.disk)
			count++
		}
		if at > from {
			if err := d.dev.writeData(ring[from:at], sb.ringStart()+pageNo(from/pageSize)); err != nil {
				return err
			}
		}
	}
	d.recovery.LostLog = count > maxRecordPages && sb.generation > 0 && !sb.clean
	return nil
}

// readsAfter reports whether the pages of the last record that was found, and those where one more record
// could lie, are readable. If not, they may hold acknowledged changes.
func (d *Disk) readsAfter(pages []logPage, sb *superblock) bool {
	from := sb.logStart
	if len(pages) > 0 {
		from = pages[len(pages)-1].record
	}
	page := buffer.Aligned(pageSize)
	for n := range lsn(2 * maxRecordPages) {
		if d.dev.read(page, sb.logPage(from+n)) != nil {
			return false
		}
	}
	return true
}

// countGaps counts the log pages that are missing before the last record. Those were flushed, so they are
// damage and not a torn tail. A single missing page counts as repaired if the next record, which echoes its
// changes, is complete. Any other gap counts as lost.
func countGaps(pages []logPage, start lsn) (repaired, lost int) {
	if len(pages) == 0 {
		return 0, 0
	}
	last := pages[len(pages)-1].record
	whole := map[lsn]int{} // by record: how many of its pages are here
	for _, p := range pages {
		whole[p.record]++
	}
	next := start
	for _, p := range pages {
		if gap := int(min(p.lsn, last) - min(next, last)); gap > 0 {
			if gap == 1 && echoed(next, pages, whole) {
				repaired++
			} else {
				lost += gap
			}
		}
		next = p.lsn + 1
	}
	return repaired, lost
}

// echoed reports whether the record that follows the one with the missing page is complete.
func echoed(missing lsn, pages []logPage, whole map[lsn]int) bool {
	for _, p := range pages {
		if p.record > missing {
			return whole[p.record] == p.recordPages
		}
	}
	return false
}
