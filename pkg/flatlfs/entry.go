package flatlfs

// An entry on the device:
//
//	0  block ID     14  type: 0 unused, 1 block         16  length in bytes, u32
//	8  start, u48   15  unit of start: 1 page, 2 byte   20  block sum
//
// A table page:
//
//	 0  "FLTB"     8  disk ID         24  number of this page in the table, u64
//	 4  CRC32C    16  sequence number of the checkpoint that wrote it
//	32  169 entries                 4088  in an overflow slot, the pair before: 2 u32
const (
	entrySize       = 24
	tableHeaderSize = 32
	entriesPerPage  = (pageSize - tableHeaderSize) / entrySize
	tableLinkAt     = tableHeaderSize + entriesPerPage*entrySize
	tableMagic      = "FLTB"

	entryTypeBlock = 1
	startInPages   = 1
	startInBytes   = 2
)

// An address of 48 bits and a length of 21 do not fit into 64. So a block is either short, or starts at a
// multiple of longAlignment, and one bit says which.
const (
	shortBits     = 15
	longBits      = 21
	longAlignment = 64
	isLong        = 1 << 63
)

// entryNo is an entry's position in the table.
type entryNo uint32

// entry locates one block. The zero entry is unused, since page 0 holds no data. The 64-bit fields are split
// into 32-bit halves so that an entry takes 20 bytes in memory; alignment would pad it to 24.
type entry struct {
	idLow, idHigh       uint32
	placeLow, placeHigh uint32 // start and length
	sum                 uint32
}

// leastAlignment returns what the start of a block must be a multiple of, for an entry to name it.
func leastAlignment(length int) address {
	if length < 1<<shortBits {
		return 1
	}
	return longAlignment
}

func newEntry(id BlockID, start address, length int, sum uint32) entry {
	place := uint64(start)<<shortBits | uint64(length)
	if length >= 1<<shortBits {
		place = isLong | uint64(start/longAlignment)<<longBits | uint64(length)
	}
	return entry{uint32(id), uint32(id >> 32), uint32(place), uint32(place >> 32), sum}
}

func (e entry) id() BlockID   { return BlockID(e.idHigh)<<32 | BlockID(e.idLow) }
func (e entry) place() uint64 { return uint64(e.placeHigh)<<32 | uint64(e.placeLow) }
func (e entry) used() bool    { return e.place() != 0 }

func (e entry) start() address {
	if e.place()&isLong != 0 {
		return address(e.place()&^isLong>>longBits) * longAlignment
	}
	return address(e.place() >> shortBits)
}

func (e entry) length() int {
	if e.place()&isLong != 0 {
		return int(e.placeLow % (1 << longBits))
	}
	return int(e.placeLow % (1 << shortBits))
}

// end returns the address after the block's stored form.
func (e entry) end() address { return e.start() + address(storedSize(e.length())) }

func (e entry) at(start address) entry { return newEntry(e.id(), start, e.length(), e.sum) }

func (e entry) encode(b []byte) {
	if !e.used() {
		clear(b[:entrySize])
		return
	}
	start, unit := uint64(e.start()), byte(startInBytes)
	if start%pageSize == 0 { // format 1 knows only this form
		start, unit = start/pageSize, startInPages
	}
	le.PutUint64(b, uint64(e.id()))
	le.PutUint64(b[8:], start)
	b[14], b[15] = entryTypeBlock, unit
	le.PutUint32(b[16:], uint32(e.length()))
	le.PutUint32(b[20:], e.sum)
}

func decodeEntry(b []byte, g geometry) (e entry, ok bool) {
	if b[14] == 0 {
		return entry{}, true
	}
	start, length := address(le.Uint64(b[8:])%(1<<48)), int(min(le.Uint32(b[16:]), MaxBlockSize+1))
	if b[15] == startInPages {
		start *= pageSize
	} else if b[15] != startInBytes || !g.version.packs() {
		return entry{}, false
	}
	if b[14] != entryTypeBlock || length > MaxBlockSize ||
		start%leastAlignment(length) != 0 || !g.holds(start, length) {
		return entry{}, false
	}
	return newEntry(BlockID(le.Uint64(b)), start, length, le.Uint32(b[20:])), true
}

type tablePage [entriesPerPage]entry

func (t *tablePage) encode(page []byte, sb *superblock, n int) {
	clear(page[:pageSize])
	le.PutUint64(page[8:], uint64(sb.disk))
	le.PutUint64(page[16:], sb.sequence)
	le.PutUint64(page[24:], uint64(n))
	for i, e := range t {
		e.encode(page[tableHeaderSize+i*entrySize:])
	}
	if pair := sb.pairOf(n); pair > 0 {
		sb.overflow[pair-1].encode(page[tableLinkAt:])
	}
	sealPage(page, tableMagic)
}

// isTablePage reports whether page is an intact copy of page n of the table of sb.
func isTablePage(page []byte, sb *superblock, n int) bool {
	return pageIntact(page, tableMagic) && DiskID(le.Uint64(page[8:])) == sb.disk && le.Uint64(page[24:]) == uint64(n)
}

// decode fills t from what should be page n of the table of sb.
func (t *tablePage) decode(page []byte, sb *superblock, n int) (sequence uint64, ok bool) {
	if !isTablePage(page, sb, n) {
		return 0, false
	}
	for i := range t {
		if t[i], ok = decodeEntry(page[tableHeaderSize+i*entrySize:], sb.geometry); !ok {
			return 0, false
		}
	}
	return le.Uint64(page[16:]), true
}
