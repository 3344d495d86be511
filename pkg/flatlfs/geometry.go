package flatlfs

import (
	"fmt"
	"math"
)

const (
	pageSize = 4096
	// slotPages holds the largest block with its checksums.
	slotPages = MaxBlockSize/pageSize + 1

	minLogPages = 64
	maxLogPages = 8192
	// maxTablePages keeps every entry's number within 32 bits.
	maxTablePages = math.MaxUint32/entriesPerPage - 1
)

// pageNo counts pages from the start of the device.
type pageNo int64

func (p pageNo) offset() int64 { return int64(p) * pageSize }

func pagesFor(bytes int) int { return (bytes + pageSize - 1) / pageSize }

// side selects one of the two copies of the metadata.
type side int

const (
	head side = iota
	tail
)

var sides = [...]side{head, tail}

// geometry places the parts of a disk.
type geometry struct {
	devicePages int64
	tablePages  int64 // of each copy
	logPages    int64
	slots       int64
}

func checkDeviceSize(size int64) error {
	if size < MinDeviceSize || size > MaxDeviceSize {
		return fmt.Errorf("%w: a device must have between %d MiB and %d TiB, not %d bytes",
			ErrInvalid, MinDeviceSize>>20, MaxDeviceSize>>40, size)
	}
	return nil
}

// planGeometry gives the table an entry for every data page, so that even
// blocks of one page cannot exhaust it.
func planGeometry(size int64) geometry {
	g := geometry{devicePages: size / pageSize}
	g.logPages = min(max(g.devicePages/1024, minLogPages), maxLogPages)
	rest := g.devicePages - g.logPages - 2
	g.tablePages = min(rest/(entriesPerPage+2)+1, maxTablePages)
	g.slots = (rest - 2*g.tablePages) / slotPages
	return g
}

func (g geometry) valid() bool {
	within := func(v, low, high int64) bool { return low <= v && v <= high }
	return within(g.devicePages, MinDeviceSize/pageSize, MaxDeviceSize/pageSize) &&
		within(g.logPages, minLogPages, maxLogPages) &&
		within(g.tablePages, 1, maxTablePages) &&
		within(g.slots, 1, g.devicePages) &&
		g.slotsEnd() <= g.tablePage(tail, 0)
}

func (g geometry) superblock(s side) pageNo {
	if s == head {
		return 0
	}
	return pageNo(g.devicePages - 1)
}

func (g geometry) tablePage(s side, n int) pageNo {
	if s == head {
		return pageNo(1 + n)
	}
	return pageNo(g.devicePages-1-g.tablePages) + pageNo(n)
}

func (g geometry) logPage(n lsn) pageNo { return pageNo(1+g.tablePages) + pageNo(n%lsn(g.logPages)) }
func (g geometry) slotsStart() pageNo   { return pageNo(1 + g.tablePages + g.logPages) }
func (g geometry) slotsEnd() pageNo     { return g.slotsStart() + pageNo(g.slots*slotPages) }

// holds reports whether e lies wholly within the slots.
func (g geometry) holds(e entry) bool {
	return e.page() >= g.slotsStart() && e.page()+pageNo(e.pages()) <= g.slotsEnd()
}
