package flatlfs

import (
	"fmt"
	"math"
	"slices"
)

const (
	pageSize = 4096
	// slotPages holds the largest block with its checksums.
	slotPages = MaxBlockSize/pageSize + 1
	slotSize  = slotPages * pageSize
	// headSuperblocks is two so that one survives a torn write. The copy at the tail cannot serve for that:
	// once the device has been enlarged, only the head says where the tail is.
	headSuperblocks = 2

	minLogPages = 64
	maxLogPages = 8192
	// maxTablePages keeps every entry's number within 32 bits.
	maxTablePages = math.MaxUint32/entriesPerPage - 1
	// maxExtensions is what fits in the superblock. Later growth adds slots only.
	maxExtensions = 200
)

// pageNo counts pages from the start of the device.
type pageNo int64

func (p pageNo) offset() int64 { return int64(p) * pageSize }

func (p pageNo) address() address { return address(p.offset()) }

// address counts bytes from the start of the device.
type address int64

func (a address) page() pageNo { return pageNo(a / pageSize) }

func (a address) roundUp(to address) address { return (a + to - 1) / to * to }

func pagesFor(bytes int) int { return (bytes + pageSize - 1) / pageSize }

// side selects one of the two copies of the table.
type side int

const (
	head side = iota
	tail
)

var sides = [...]side{head, tail}

// geometry places the parts of a disk.
type geometry struct {
	version     version
	devicePages int64
	headPages   int64 // the table pages that lie before the log
	logPages    int64
	slots       int64
	extensions  []extension
	overflow    []slotPair // see overflow.go
}

// extension is a part of the head copy of the table that is stored in data slots. That copy cannot grow in
// place, so each time the device is enlarged, the first of the new slots are given to it.
type extension struct {
	slot  slotNo
	pages int64
}

func (e extension) slots() int64 { return (e.pages + slotPages - 1) / slotPages }

func checkDeviceSize(size int64) error {
	if size < MinDeviceSize || size > MaxDeviceSize {
		return fmt.Errorf("%w: a device must have between %d MiB and %d TiB, not %d bytes",
			ErrInvalid, MinDeviceSize>>20, MaxDeviceSize>>40, size)
	}
	return nil
}

// tableFor gives the fixed part of the table an entry for every data page.
func (g geometry) tableFor(devicePages int64) int64 {
	return min((devicePages-g.logPages)/(entriesPerPage+2)+1, maxTablePages)
}

func (g geometry) slotsThatFit() int64 { return int64(g.tablePage(tail, 0)-g.slotsStart()) / slotPages }

func planGeometry(size int64) geometry {
	g := geometry{version: FormatVersion, devicePages: size / pageSize}
	g.logPages = min(max(g.devicePages/1024, minLogPages), maxLogPages)
	g.headPages = g.tableFor(g.devicePages)
	g.slots = g.slotsThatFit()
	return g
}

// grown returns the geometry for an enlarged device. ok is false if the new tail copy of the table would
// overlap the old one, which must stay intact until the new one is complete. So the device has to grow by at
// least about 0.6 %.
func (g geometry) grown(size int64) (_ geometry, ok bool) {
	next := g
	next.devicePages = min(size, MaxDeviceSize) / pageSize
	// The pages in overflow slots are numbered after the fixed part, which therefore cannot grow while there are any.
	more := g.tableFor(next.devicePages) - g.fixedPages()
	if more > 0 && len(g.extensions) < maxExtensions && len(g.overflow) == 0 {
		next.extensions = append(slices.Clip(g.extensions), extension{slotNo(g.slots), more})
	}
	next.slots = next.slotsThatFit()
	return next, next.tablePage(tail, 0) >= pageNo(g.devicePages) && next.valid() && next.capacity() > g.capacity()
}

func (g geometry) tablePages() int64 { return g.fixedPages() + int64(len(g.overflow))*slotPages }

// fixedPages returns the length of the table without its overflow.
func (g geometry) fixedPages() int64 {
	pages := g.headPages
	for _, e := range g.extensions {
		pages += e.pages
	}
	return pages
}

// capacity returns the bytes that blocks can occupy.
func (g geometry) capacity() int64 {
	slots := g.slots - reserveSlots
	for _, e := range g.extensions {
		slots -= e.slots()
	}
	return slots * slotSize
}

// Capacity returns how many bytes of a device of that size blocks can occupy.
func Capacity(deviceSize int64) (int64, error) {
	if err := checkDeviceSize(deviceSize); err != nil {
		return 0, err
	}
	return planGeometry(deviceSize).capacity(), nil
}

func (g geometry) valid() bool {
	within := func(v, low, high int64) bool { return low <= v && v <= high }
	free := int64(0) // the first slot after the extensions so far
	for _, e := range g.extensions {
		if !within(e.pages, 1, maxTablePages) || !within(int64(e.slot), free, g.slots-e.slots()) {
			return false
		}
		free = int64(e.slot) + e.slots()
	}
	return within(g.devicePages, MinDeviceSize/pageSize, MaxDeviceSize/pageSize) &&
		within(g.logPages, minLogPages, maxLogPages) &&
		within(g.headPages, 1, maxTablePages) && g.tablePages() <= maxTablePages &&
		within(g.slots, 1, g.slotsThatFit())
}

// superblocks returns the places of the superblock's copies.
func (g geometry) superblocks() [3]pageNo { return [3]pageNo{0, 1, g.lastPage()} }

func (g geometry) lastPage() pageNo { return pageNo(g.devicePages - 1) }

func (g geometry) tablePage(s side, n int) pageNo {
	if pair := g.pairOf(n); pair >= 0 {
		return g.slotStart(g.overflow[pair][s]) + pageNo(n-g.pairStart(pair))
	}
	if s == tail {
		return g.lastPage() - pageNo(g.fixedPages()) + pageNo(n)
	}
	at, pages := pageNo(headSuperblocks), g.headPages
	for _, e := range g.extensions {
		if int64(n) < pages {
			break
		}
		n -= int(pages)
		at, pages = g.slotStart(e.slot), e.pages
	}
	return at + pageNo(n)
}

// adjacentPages returns how many pages of the table, from first on and up to limit, lie side by side in one copy.
func (g geometry) adjacentPages(s side, first, limit int) int {
	at, n := g.tablePage(s, first), 1
	for n < limit && g.tablePage(s, first+n) == at+pageNo(n) {
		n++
	}
	return n
}

func (g geometry) ringStart() pageNo    { return pageNo(headSuperblocks + g.headPages) }
func (g geometry) logPage(n lsn) pageNo { return g.ringStart() + pageNo(n%lsn(g.logPages)) }
func (g geometry) slotsStart() pageNo   { return g.ringStart() + pageNo(g.logPages) }
func (g geometry) slotsEnd() pageNo     { return g.slotStart(slotNo(g.slots)) }

func (g geometry) slotStart(slot slotNo) pageNo { return g.slotsStart() + pageNo(slot)*slotPages }

// holds reports whether a block lies wholly within the slots.
func (g geometry) holds(start address, length int) bool {
	return start >= g.slotsStart().address() && start+address(g.version.footprint(length)) <= g.slotsEnd().address()
}
