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
		if p, ok := decodeLogPage(ring[(sb.logPage(at)-sb.logPage(0)).offset():], sb); ok && p.lsn == at {
			pages = append(pages, p)
		}
	}
	mended, lost := countGaps(pages, sb.logStart)
	if readErr != nil && (lost > 0 || !d.readsAfter(pages, sb)) {
		return readErr
	}
	d.recovery.MendedPages += mended
	d.recovery.LostPages += lost

	for _, p := range pages {
		for i, ch := range p.changes {
			// Only the last record may have outrun its data; see commitLoop.
			if p.record == pages[len(pages)-1].record && i >= p.echoes && ch.entry.used() {
				if err := d.verify(ch.entry); errors.Is(err, ErrDamaged) {
					continue
				} else if err != nil {
					return err
				}
			}
			d.table.set(ch.no, ch.entry)
		}
	}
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
	for n := range lsn(2 * recordPages(2*maxBatchOps)) {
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
