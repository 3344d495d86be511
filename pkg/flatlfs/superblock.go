package flatlfs

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/flatdfs/flatdfs/internal/checksum"
)

var le = binary.LittleEndian

// Every metadata page starts with a magic number and a CRC32C of all that
// follows the CRC. Integers are little-endian.
//
// The superblock is the first two pages of the device, and the last. Its first
// 16 bytes keep their meaning in every version of the format.
//
//	 0  "FLFS"                 56  format time, Unix ns     120  table pages in use
//	 4  CRC32C                 64  last change, Unix ns     128  blocks
//	 8  format version, u64    72  generation of the log    136  data pages in use
//	16  disk ID                80  first LSN to replay      144  closed cleanly, u32
//	24  cluster ID             88  device pages             148  extensions, u32
//	32  sequence number        96  table pages at the head  152  the owner's mark
//	40  page, largest block,  104  log pages                160  each extension's
//	    unit, CRC size: u32   112  slots                         slot and pages
//	3360  pairs of overflow slots, u32     3364  the last pair: 2 u32
//
// The rest of the page is zero. So formatting a blank device changes only one sector of it, which a power cut
// cannot tear.
type superblock struct {
	disk       DiskID
	cluster    ClusterID
	sequence   uint64
	formatted  int64
	changed    int64
	generation uint64 // 0 until the log has been initialised
	logStart   lsn
	geometry
	tablePagesUsed int64 // later pages may never have been written
	blocks         int64
	pagesUsed      int64
	clean          bool
	mark           uint64
}

const (
	superblockMagic = "FLFS"
	overflowAt      = 160 + 16*maxExtensions
)

var (
	errNoSuperblock = errors.New("no valid superblock")
	fixedSizes      = [...]uint32{pageSize, MaxBlockSize, UnitSize, sumSize}
)

func sealPage(page []byte, magic string) {
	copy(page, magic)
	le.PutUint32(page[4:], checksum.Of(page[8:pageSize]))
}

func pageIntact(page []byte, magic string) bool {
	return string(page[:4]) == magic && le.Uint32(page[4:]) == checksum.Of(page[8:pageSize])
}

// counts lists the fields that lie from byte 88 on.
func (s *superblock) counts() []*int64 {
	return []*int64{&s.devicePages, &s.headPages, &s.logPages, &s.slots, &s.tablePagesUsed, &s.blocks, &s.pagesUsed}
}

func (s superblock) encode(page []byte) {
	clear(page)
	le.PutUint64(page[8:], uint64(s.version))
	le.PutUint64(page[16:], uint64(s.disk))
	le.PutUint64(page[24:], uint64(s.cluster))
	le.PutUint64(page[32:], s.sequence)
	for i, size := range fixedSizes {
		le.PutUint32(page[40+4*i:], size)
	}
	le.PutUint64(page[56:], uint64(s.formatted))
	le.PutUint64(page[64:], uint64(s.changed))
	le.PutUint64(page[72:], s.generation)
	le.PutUint64(page[80:], uint64(s.logStart))
	for i, count := range s.counts() {
		le.PutUint64(page[88+8*i:], uint64(*count))
	}
	if s.clean {
		le.PutUint32(page[144:], 1)
	}
	le.PutUint64(page[152:], s.mark)
	le.PutUint32(page[148:], uint32(len(s.extensions)))
	for i, e := range s.extensions {
		le.PutUint64(page[160+16*i:], uint64(e.slot))
		le.PutUint64(page[168+16*i:], uint64(e.pages))
	}
	if n := len(s.overflow); n > 0 {
		le.PutUint32(page[overflowAt:], uint32(n))
		s.overflow[n-1].encode(page[overflowAt+4:])
	}
	sealPage(page, superblockMagic)
}

// decodeSuperblock knows only the last pair of overflow slots. findOverflow fills in the others.
func decodeSuperblock(page []byte) (superblock, error) {
	if !pageIntact(page, superblockMagic) {
		return superblock{}, errNoSuperblock
	}
	v := version(le.Uint64(page[8:]))
	if v > FormatVersion {
		return superblock{}, fmt.Errorf("%w (version %d, not %d); it was left untouched: use a later release",
			ErrNewerFormat, v, FormatVersion)
	}
	s := superblock{
		disk:       DiskID(le.Uint64(page[16:])),
		cluster:    ClusterID(le.Uint64(page[24:])),
		sequence:   le.Uint64(page[32:]),
		formatted:  int64(le.Uint64(page[56:])),
		changed:    int64(le.Uint64(page[64:])),
		generation: le.Uint64(page[72:]),
		logStart:   lsn(le.Uint64(page[80:])),
		geometry:   geometry{version: v},
	}
	for i, count := range s.counts() {
		*count = int64(le.Uint64(page[88+8*i:]))
	}
	s.clean, s.mark = le.Uint32(page[144:]) != 0, le.Uint64(page[152:])
	extensions := le.Uint32(page[148:])
	for i := range min(extensions, maxExtensions) {
		slot, pages := le.Uint64(page[160+16*i:]), le.Uint64(page[168+16*i:])
		s.extensions = append(s.extensions, extension{slotNo(slot), int64(pages)})
	}
	if pairs := le.Uint32(page[overflowAt:]); pairs > 0 {
		last := decodePair(page[overflowAt+4:])
		if !v.packs() || pairs > maxTablePages/slotPages || !s.hasSlots(last) {
			return superblock{}, errNoSuperblock
		}
		s.overflow = append(make([]slotPair, pairs-1, pairs), last)
	}
	ok := v > 0 && extensions <= maxExtensions && s.valid() &&
		s.tablePagesUsed >= 0 && s.tablePagesUsed <= s.tablePages()
	for i, size := range fixedSizes {
		ok = ok && le.Uint32(page[40+4*i:]) == size
	}
	if !ok {
		return superblock{}, errNoSuperblock
	}
	return s, nil
}

// chooseSuperblock picks the newest intact copy. It fails if any copy has a newer format, or if the copies
// belong to different disks.
func chooseSuperblock(pages ...[]byte) (best superblock, err error) {
	err = errNoSuperblock
	var mixed error
	for _, page := range pages {
		switch s, decodeErr := decodeSuperblock(page); {
		case errors.Is(decodeErr, ErrNewerFormat):
			return superblock{}, decodeErr
		case decodeErr != nil:
		case err == nil && s.disk != best.disk:
			mixed = fmt.Errorf("starts as disk %v but ends as disk %v, and was %w", best.disk, s.disk, ErrForeign)
		case err != nil || s.sequence > best.sequence:
			best, err = s, nil
		}
	}
	if mixed != nil {
		return superblock{}, mixed
	}
	return best, err
}
