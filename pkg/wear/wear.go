// Package wear models how many bytes a device is made to write for one small
// file, by ext4 and by FlatLFS, and from that how long flash lasts.
package wear

import "math"

// Bytes is a size.
type Bytes int64

func ceilDiv(a, b Bytes) Bytes { return (a + b - 1) / b }

// Mode is how ext4 uses its journal.
type Mode int

// The modes, from the cheapest to the safest.
const (
	NoJournal Mode = iota
	Ordered
	DataJournal
)

func (m Mode) String() string { return [...]string{"no journal", "ordered", "data=journal"}[m] }

// Ext4 returns what ext4 writes to create one file and make it durable alone.
// For files created together, real ext4 shares the metadata blocks and writes less.
func Ext4(mode Mode, size, blockSize Bytes) Bytes {
	const (
		// The superblock, a group descriptor, two bitmaps and two blocks of the inode table.
		metadata = 6
		// Those six again, an extent block, a header, a commit and the journal's superblock.
		journal = 10
	)
	data := ceilDiv(size, blockSize)
	blocks := metadata + data
	if mode != NoJournal {
		blocks += journal
	}
	if mode == DataJournal {
		blocks += data
	}
	return blocks * blockSize
}

// The sizes of FlatLFS's format.
const (
	page       = 4096
	unit       = 64 << 10
	maxBlock   = 1 << 20
	maxPacked  = 256 << 10
	logEntries = 144 // in a page
	tableEntry = 24
)

// FlatLFS returns what FlatLFS writes for one copy of a file, when batch files
// are written at once. A batch of 1 includes the record that an idle disk adds.
// The master's log, in etcd, is not counted.
func FlatLFS(size Bytes, batch int) Bytes {
	blocks, last := ceilDiv(size, maxBlock), size%maxBlock
	together := Bytes(batch) // only small blocks share pages
	if last > maxPacked {
		together = 1
	}
	data := size/maxBlock*wholePages(stored(maxBlock)) + wholePages(together*stored(last))/together
	// Every entry is logged twice, and goes to both tables.
	logPages := ceilDiv(2*blocks*Bytes(batch), logEntries)
	if batch == 1 {
		logPages = 2 * ceilDiv(blocks, logEntries)
	}
	return data + logPages*page/Bytes(batch) + 2*blocks*tableEntry
}

// stored returns the length of a block with its checksums.
func stored(length Bytes) Bytes {
	if length > unit {
		length += 4 * ceilDiv(length, unit)
	}
	return length
}

func wholePages(length Bytes) Bytes { return ceilDiv(length, page) * page }

// Years returns how long flash lasts that can take endurance bytes in all, when
// each of filesPerSecond files costs perFile. It leaves out the drive's own amplification.
func Years(endurance, perFile Bytes, filesPerSecond float64) float64 {
	const secondsPerYear = 365.25 * 24 * 3600
	if perFile == 0 || filesPerSecond == 0 {
		return math.Inf(1)
	}
	return float64(endurance) / (float64(perFile) * filesPerSecond * secondsPerYear)
}
