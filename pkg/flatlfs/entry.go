package flatlfs

// An entry on the device:
//
//	0  block ID        14  type: 0 unused, 1 block     16  length in bytes, u32
//	8  first page, u48 15  version of the entry: 1     20  block sum
//
// A table page:
//
//	 0  "FLTB"     8  disk ID         24  number of this page in the table, u64
//	 4  CRC32C    16  sequence number of the checkpoint that wrote it
//	32  169 entries
const (
	entrySize       = 24
	tableHeaderSize = 32
	entriesPerPage  = (pageSize - tableHeaderSize) / entrySize
	tableMagic      = "FLTB"

	entryTypeBlock = 1
	entryVersion   = 1
	lengthBits     = 21
)

// entryNo is an entry's position in the table.
type entryNo uint32

// entry locates one block. The zero entry is unused, since page 0 holds no data. The 64-bit fields are split
// into 32-bit halves so that an entry takes 20 bytes in memory; alignment would pad it to 24.
type entry struct {
	idLow, idHigh       uint32
	placeLow, placeHigh uint32 // page << lengthBits | length
	sum                 uint32
}

func newEntry(id BlockID, page pageNo, length int, sum uint32) entry {
	place := uint64(page)<<lengthBits | uint64(length)
	return entry{uint32(id), uint32(id >> 32), uint32(place), uint32(place >> 32), sum}
}

func (e entry) id() BlockID { return BlockID(e.idHigh)<<32 | BlockID(e.idLow) }
func (e entry) page() pageNo {
	return pageNo((uint64(e.placeHigh)<<32 | uint64(e.placeLow)) >> lengthBits)
}
func (e entry) length() int { return int(e.placeLow % (1 << lengthBits)) }
func (e entry) pages() int  { return storedPages(e.length()) }
func (e entry) used() bool  { return e.placeLow|e.placeHigh != 0 }

func (e entry) at(page pageNo) entry { return newEntry(e.id(), page, e.length(), e.sum) }

func (e entry) encode(b []byte) {
	if !e.used() {
		clear(b[:entrySize])
		return
	}
	le.PutUint64(b, uint64(e.id()))
	le.PutUint64(b[8:], uint64(e.page()))
	b[14], b[15] = entryTypeBlock, entryVersion
	le.PutUint32(b[16:], uint32(e.length()))
	le.PutUint32(b[20:], e.sum)
}

func decodeEntry(b []byte, g geometry) (e entry, ok bool) {
	if b[14] == 0 {
		return entry{}, true
	}
	page, length := pageNo(le.Uint64(b[8:])%(1<<48)), le.Uint32(b[16:])
	if b[14] != entryTypeBlock || b[15] != entryVersion || length > MaxBlockSize || page >= g.slotsEnd() {
		return entry{}, false
	}
	e = newEntry(BlockID(le.Uint64(b)), page, int(length), le.Uint32(b[20:]))
	return e, g.holds(e)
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
	sealPage(page, tableMagic)
}

// decode fills t from what should be page n of the table of sb.
func (t *tablePage) decode(page []byte, sb *superblock, n int) (sequence uint64, ok bool) {
	if !pageIntact(page, tableMagic) || DiskID(le.Uint64(page[8:])) != sb.disk || le.Uint64(page[24:]) != uint64(n) {
		return 0, false
	}
	for i := range t {
		if t[i], ok = decodeEntry(page[tableHeaderSize+i*entrySize:], sb.geometry); !ok {
			return 0, false
		}
	}
	return le.Uint64(page[16:]), true
}
