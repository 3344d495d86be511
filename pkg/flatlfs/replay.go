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
	mended, lost := countGaps(pages, sb.logStart)
	// A device that fails to answer may answer later; giving up on the records would be final.
	if readErr != nil && !sb.clean && (lost > 0 || !d.readsAfter(pages, sb)) {
		return readErr
	}
	if err := d.renewLog(ring, sb); err != nil {
		return err
	}
	d.recovery.MendedPages += mended
	d.recovery.LostPages += lost

	for _, p := range pages {
		for i, ch := range p.changes {
			// Only the last record may have outrun its data; see commitLoop.
			if p.record == pages[len(pages)-1].record && i >= p.echoes && d.outranData(ch) {
				continue
			}
			d.table.set(ch.no, ch.entry)
		}
	}
	return nil
}

// outranData reports whether a change of the last record must be skipped. A block
// that cannot be read may have been acknowledged, so it stays, unless it was only being moved.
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

// renewLog makes every page of the ring an intact one, if only an empty one of
// generation 0. That allocates the log of a sparse file, and lets the next
// opening tell a destroyed log from an empty one: a power cut tears one record at most.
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

// readsAfter reports whether the place of the log's last record, and of one
// more, can be read. If not, acknowledged changes may be hiding there.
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

// countGaps counts the pages that are missing before the last record. Those
// were flushed, so they are damage and not a torn tail. A lone gap costs
// nothing, since its changes and their echoes are in different records; gaps
// in neighbouring records count as lost.
func countGaps(pages []logPage, start lsn) (mended, lost int) {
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
				mended++
			} else {
				lost += gap
			}
		}
		next = p.lsn + 1
	}
	return mended, lost
}

// echoed reports whether the record after the one that held page missing is whole.
func echoed(missing lsn, pages []logPage, whole map[lsn]int) bool {
	for _, p := range pages {
		if p.record > missing {
			return whole[p.record] == p.recordPages
		}
	}
	return false
}
