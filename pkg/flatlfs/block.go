package flatlfs

import "github.com/flatdfs/flatdfs/internal/checksum"

// A block of one unit is stored as it is, and its CRC32C is the sum in its
// entry. A longer block carries a sum after each unit, so that any range and
// its sums are contiguous:
//
//	| unit 0 | sum 0 ^ mask 0 | unit 1 | sum 1 ^ mask 1 | ...
//
// The sum in its entry is then the CRC32C of the units' sums. Each mask depends on the block's ID, the sum in
// its entry and the unit's number. So intact units that an earlier block left in the same pages fail the
// check, and cannot be mistaken for this block's.
const (
	sumSize    = 4
	unitStride = UnitSize + sumSize
)

func storedSize(length int) int {
	if length <= UnitSize {
		return length
	}
	return length + checksum.UnitCount(length)*sumSize
}

// storedPages returns how many pages a block takes if it shares none. An empty block takes one too.
func storedPages(length int) int { return max(pagesFor(storedSize(length)), 1) }

// version is that of a disk's format.
type version uint64

// packs reports whether blocks may share a page, and the table may overflow into the slots.
func (v version) packs() bool { return v >= 2 }

// footprint returns how many bytes of its slots a block takes.
func (v version) footprint(length int) int {
	if v.packs() {
		return max(storedSize(length), 1)
	}
	return storedPages(length) * pageSize
}

func blockSum(unitSums []uint32) uint32 {
	if len(unitSums) == 1 {
		return unitSums[0]
	}
	b := make([]byte, 0, MaxBlockSize/UnitSize*sumSize)
	for _, sum := range unitSums {
		b = le.AppendUint32(b, sum)
	}
	return checksum.Of(b)
}

func (e entry) mask(unit int) uint32 {
	return uint32((uint64(e.id())*16+uint64(unit)+1)*goldenRatio>>32) ^ e.sum
}

// encodeBlock puts the stored form of data at the start of dst.
func encodeBlock(dst []byte, e entry, data []byte, sums []uint32) {
	n := 0
	for i, sum := range sums {
		n += copy(dst[n:], checksum.Unit(data, i))
		if len(sums) > 1 {
			le.PutUint32(dst[n:], sum^e.mask(i))
			n += sumSize
		}
	}
}

// storedRange returns where units first to end-1 lie in the stored form.
func (e entry) storedRange(first, end int) (from, to int) {
	return first * unitStride, min(end*unitStride, storedSize(e.length()))
}

// decodeUnits verifies the checksums in stored, which is a storedRange that begins with unit first. It
// returns the data, moved together in place over the embedded sums.
func decodeUnits(stored []byte, e entry, first int) (data []byte, sums []uint32, ok bool) {
	if e.length() <= UnitSize {
		sums = checksum.Units(stored)
		return stored, sums, blockSum(sums) == e.sum
	}
	data = stored[:0]
	for i := first; len(stored) > 0; i++ {
		n := min(UnitSize, len(stored)-sumSize)
		sum := le.Uint32(stored[n:]) ^ e.mask(i)
		if checksum.Of(stored[:n]) != sum {
			return nil, nil, false
		}
		data, sums = append(data, stored[:n]...), append(sums, sum)
		stored = stored[n+sumSize:]
	}
	return data, sums, true
}
