package flatlfs

// The log is a ring of pages. Each has its own header and checksum, so a damaged page does not hide the later ones.
//
//	 0  "FLLG"     16  generation                      40  pages in the record, u16
//	 4  CRC32C     24  LSN of this page                42  changes in this page, u16
//	 8  disk ID    32  LSN of its record's first page  44  how many are echoes, u16
//	48  up to 144 changes: entry number (u32), entry
//
// A record is what one batch wrote. It begins with a copy, called the echo, of the previous record's changes.
// So every change is in two pages, and one damaged page loses nothing. A change states an entry's new value,
// so replaying it twice, or over a table page that is newer, does no harm.
const (
	logMagic       = "FLLG"
	logHeaderSize  = 48
	changeSize     = 4 + entrySize
	changesPerPage = (pageSize - logHeaderSize) / changeSize
)

// maxRecordPages is the length of a full batch's record after another full batch.
const maxRecordPages = 2 * maxBatchOps / changesPerPage

// lsn counts the log pages of one generation. Each opening starts a generation.
type lsn uint64

type change struct {
	no    entryNo
	entry entry
}

type logPage struct {
	lsn         lsn
	record      lsn
	recordPages int
	echoes      int
	changes     []change
}

func recordPages(changes int) int { return (changes + changesPerPage - 1) / changesPerPage }

// encodeRecord fills dst with a record of changes whose first ones are echoes.
func encodeRecord(dst []byte, disk DiskID, generation uint64, first lsn, changes []change, echoes int) {
	clear(dst)
	pages := recordPages(len(changes))
	for i := range pages {
		page, n := dst[i*pageSize:], min(len(changes), changesPerPage)
		le.PutUint64(page[8:], uint64(disk))
		le.PutUint64(page[16:], generation)
		le.PutUint64(page[24:], uint64(first)+uint64(i))
		le.PutUint64(page[32:], uint64(first))
		le.PutUint16(page[40:], uint16(pages))
		le.PutUint16(page[42:], uint16(n))
		le.PutUint16(page[44:], uint16(min(echoes, n)))
		for j, c := range changes[:n] {
			b := page[logHeaderSize+j*changeSize:]
			le.PutUint32(b, uint32(c.no))
			c.entry.encode(b[4:])
		}
		sealPage(page, logMagic)
		changes, echoes = changes[n:], max(echoes-n, 0)
	}
}

func encodeEmptyLogPage(page []byte, disk DiskID) {
	clear(page)
	le.PutUint64(page[8:], uint64(disk))
	sealPage(page, logMagic)
}

func isLogPage(page []byte, disk DiskID) bool {
	return pageIntact(page, logMagic) && DiskID(le.Uint64(page[8:])) == disk
}

// decodeLogPage accepts only an intact page of the generation that sb names.
func decodeLogPage(page []byte, sb *superblock) (p logPage, ok bool) {
	if !isLogPage(page, sb.disk) || le.Uint64(page[16:]) != sb.generation {
		return logPage{}, false
	}
	p = logPage{
		lsn:         lsn(le.Uint64(page[24:])),
		record:      lsn(le.Uint64(page[32:])),
		recordPages: int(le.Uint16(page[40:])),
		echoes:      int(le.Uint16(page[44:])),
	}
	n := int(le.Uint16(page[42:]))
	if n > changesPerPage || p.echoes > n || p.lsn < p.record || p.lsn-p.record >= lsn(p.recordPages) {
		return logPage{}, false
	}
	for j := range n {
		b := page[logHeaderSize+j*changeSize:]
		c := change{no: entryNo(le.Uint32(b))}
		if c.entry, ok = decodeEntry(b[4:], sb.geometry); !ok || int64(c.no/entriesPerPage) >= sb.tablePages() {
			return logPage{}, false
		}
		p.changes = append(p.changes, c)
	}
	return p, true
}
