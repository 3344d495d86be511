// Package checksum defines the sums that go with a block from the writer's
// memory to the reader's: one CRC32C for each unit of 64 KiB.
package checksum

import "hash/crc32"

// UnitSize is how many bytes one sum covers. The last unit may be shorter.
const UnitSize = 64 << 10

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Of returns the CRC32C of data.
func Of(data []byte) uint32 { return crc32.Checksum(data, castagnoli) }

// UnitCount returns how many units length bytes have.
func UnitCount(length int) int { return (length + UnitSize - 1) / UnitSize }

// Unit returns unit i of data.
func Unit(data []byte, i int) []byte { return data[i*UnitSize : min((i+1)*UnitSize, len(data))] }

// Units returns the sum of each unit of data.
func Units(data []byte) []uint32 {
	sums := make([]uint32, UnitCount(len(data)))
	for i := range sums {
		sums[i] = Of(Unit(data, i))
	}
	return sums
}

// Match reports whether sums are those of data.
func Match(data []byte, sums []uint32) bool {
	if len(sums) != UnitCount(len(data)) {
		return false
	}
	for i, sum := range sums {
		if Of(Unit(data, i)) != sum {
			return false
		}
	}
	return true
}
