package mount

import (
	"slices"

	"github.com/flatdfs/flatdfs/internal/blockio"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/metaclient"
	"github.com/flatdfs/flatdfs/pkg/layout"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// syncedHigh gives extents of at most 32 KiB. It is for a file that is still that small when fsync
// first commits it: logs and databases then rewrite little. Others keep extents of 1 MiB.
const syncedHigh = 3

// openLayout is that of an empty file. Its first extent is as large as any, so a seal can still choose another.
var openLayout = layout.ForSize(layout.MaxFileSize)

// contents are the bytes of a file: blocks in the cluster, and pages that have yet to get there. It does no I/O.
type contents struct {
	size, stored int64
	layout       layout.Layout
	// An extent has a block or a page or neither. Until loaded is set, blocks may be missing.
	blocks layout.Table[metaclient.Location]
	pages  map[layout.Index]*page
	loaded bool

	// These describe the changes since the last seal: the file keeps that many
	// bytes, loses the extents of the hole, and gets the pages that are not sealed.
	edited   bool
	keep     int64
	hole     *wire.Hole
	unsealed []*page
	// unsent, if not nil, sums up the memory of pages.
	unsent *int64
}

// page is the new bytes of one extent. Once it is sealed its block is on its way, and stays as it is.
type page struct {
	*blockio.Block
	length int // of the block, or less after a truncation
	cost   int64
	sealed bool
}

// oldBlocks has the bytes of the blocks that a change overwrites in part.
type oldBlocks map[ident.Block][]byte

func (c *contents) start(e *wire.Entry) {
	c.size, c.keep, c.layout, c.loaded = e.Size, e.Size, openLayout, true
	if e.Kind != wire.Kind_KIND_FILE || e.Size == 0 {
		return
	}
	c.layout, c.stored = layout.Layout{Low: uint8(e.Low), High: uint8(e.High)}, e.Size-e.HoleBytes
	if c.loaded = c.layout.Count(c.size) == 1; c.loaded {
		c.addExtents(e.Extents)
	}
}

// addExtents returns the offset after the last.
func (c *contents) addExtents(extents []*wire.Extent) (next int64) {
	for _, e := range extents {
		c.blocks.Set(layout.Index(e.Index), metaclient.LocationOf(e))
		next = c.layout.Extent(layout.Index(e.Index) + 1).Offset
	}
	return next
}

// held returns how many bytes at the start of an extent are not a hole.
func (c *contents) held(i layout.Index) int {
	if p := c.pages[i]; p != nil {
		return p.length
	}
	return int(c.blocks.Get(i).Length)
}

// overwritten returns the extents whose blocks a change of a range needs, since it leaves a part of them.
func (c *contents) overwritten(offset, length int64) (partly []layout.Index) {
	if length <= 0 {
		return nil
	}
	for _, e := range slices.Compact([]layout.Extent{c.layout.At(offset), c.layout.At(offset + length - 1)}) {
		held := int64(c.blocks.Get(e.Index).Length)
		if held > 0 && (offset > e.Offset || offset+length < e.Offset+held) {
			partly = append(partly, e.Index)
		}
	}
	return partly
}

// unsealedSpace returns how much of the disks the pages that are not sealed will take. An overwritten
// block makes no room for them: its grace period has to pass, and a clone may keep it for good.
func (c *contents) unsealedSpace() (sum int64) {
	for _, p := range c.unsealed {
		sum += int64(p.length+layout.UnitSize-1) / layout.UnitSize * layout.UnitSize
	}
	return sum
}

func (c *contents) charge(p *page, cost int64) {
	if c.unsent != nil {
		*c.unsent += cost - p.cost
	}
	p.cost = cost
}

// unsealedPage returns a page for an extent that may be changed, with the extent's bytes unless whole is set.
func (c *contents) unsealedPage(i layout.Index, whole bool, room int, old oldBlocks) *page {
	p := c.pages[i]
	if p != nil && !p.sealed {
		return p
	}
	var data []byte
	if l := c.blocks.Get(i); p != nil && !whole {
		data = p.Bytes()[:p.length]
	} else if l.Block != 0 && !whole {
		data = old[l.Block][:l.Length]
	}
	c.stored -= int64(c.held(i) - len(data))
	if c.pages == nil {
		c.pages = map[layout.Index]*page{}
	}
	p = &page{Block: blockio.NewBlock(i, blockio.AnyStripe, data, room), length: len(data)}
	c.pages[i], c.unsealed = p, append(c.unsealed, p)
	c.blocks.Set(i, metaclient.Location{})
	return p
}

func (c *contents) write(offset int64, data []byte, old oldBlocks) {
	c.size, c.edited = max(c.size, offset+int64(len(data))), true
	for s := range c.layout.Spans(offset, int64(len(data))) {
		room := s.Start + s.Length
		if s.Index > 0 && s.Start == 0 && c.held(s.Index-1) > 0 { // a stream, which will fill the extent
			room = c.layout.Extent(s.Index).Length
		}
		p := c.unsealedPage(s.Index, s.Start == 0 && s.Length >= c.held(s.Index), room, old)
		p.Put(s.Start, data[:s.Length])
		c.stored += int64(len(p.Bytes()) - p.length)
		p.length, data = len(p.Bytes()), data[s.Length:]
		c.charge(p, int64(cap(p.Bytes())))
	}
}

// dropExtents makes holes of the extents from first up to end.
func (c *contents) dropExtents(first, end layout.Index) {
	for i, l := range c.blocks.From(first) {
		if i >= end {
			break
		}
		c.stored -= int64(l.Length)
		c.blocks.Set(i, metaclient.Location{})
	}
	for i, p := range c.pages {
		if first <= i && i < end {
			c.stored -= int64(p.length)
			delete(c.pages, i)
		}
	}
	c.unsealed = slices.DeleteFunc(c.unsealed, func(p *page) bool {
		dropped := c.pages[p.Index] != p
		if dropped {
			c.charge(p, 0)
			p.Free()
		}
		return dropped
	})
}

func (c *contents) truncate(size int64) {
	if count := c.layout.Count(size); size < c.size {
		if c.dropExtents(count, wire.MaxExtentIndex); count > 0 {
			c.shorten(count-1, int(size-c.layout.Extent(count-1).Offset))
		}
	}
	if c.size, c.keep, c.edited = size, min(c.keep, size), true; size == 0 {
		c.layout, c.stored, c.loaded = openLayout, 0, true
	}
}

func (c *contents) shorten(i layout.Index, length int) {
	cut := c.held(i) - length
	if cut <= 0 {
		return
	}
	c.stored -= int64(cut)
	if p := c.pages[i]; p == nil {
		l := c.blocks.Get(i)
		l.Length = uint32(length)
		c.blocks.Set(i, l)
	} else if p.length = length; !p.sealed {
		p.Truncate(length)
	}
}

// punch makes a range within the file read as zeros. A seal must follow, since it keeps only one hole.
func (c *contents) punch(offset, length int64, old oldBlocks) {
	if length <= 0 {
		return
	}
	c.edited = true
	first, last := c.layout.At(offset), c.layout.At(offset+length-1)
	from, end := first.Index, last.Index+1
	for _, e := range slices.Compact([]layout.Extent{first, last}) {
		heldEnd := e.Offset + int64(c.held(e.Index))
		if offset <= e.Offset && offset+length >= heldEnd {
			continue
		}
		if start, stop := max(offset, e.Offset), min(offset+length, heldEnd); start < stop {
			c.write(start, make([]byte, stop-start), old)
		}
		if e == first {
			from++
		}
		if e == last {
			end--
		}
	}
	if end = min(end, wire.MaxExtentIndex); from < end {
		c.dropExtents(from, end)
		c.hole = &wire.Hole{First: int64(from), Count: int64(end - from)}
	}
}

// seal puts the changes since the last seal into a commit, and returns the pages whose extents that will need.
func (c *contents) seal(commit *wire.Commit, firstStripe blockio.Stripe, synced bool) []*page {
	if c.keep == 0 && c.size > 0 && c.size <= layout.MaxExtentSize && c.layout == openLayout {
		if c.layout = layout.ForSize(c.size); synced && c.layout.Low <= syncedHigh {
			c.layout.High = syncedHigh
		}
	}
	commit.Keep, commit.Size, commit.Low, commit.High = c.keep, c.size, uint32(c.layout.Low), uint32(c.layout.High)
	if c.hole != nil && c.keep > 0 {
		commit.Holes = []*wire.Hole{c.hole}
	}
	pages := c.unsealed
	slices.SortFunc(pages, func(a, b *page) int { return int(a.Index - b.Index) })
	for _, p := range pages {
		if p.sealed = true; c.layout.Count(c.size) > 1 {
			p.Stripe = firstStripe + blockio.Stripe(p.Index)
		}
	}
	c.edited, c.keep, c.hole, c.unsealed = false, c.size, nil, nil
	return pages
}

// committed replaces a sealed page with its block, unless the extent has changed again.
func (c *contents) committed(p *page, l metaclient.Location) (current bool) {
	if c.charge(p, 0); c.pages[p.Index] != p {
		return false
	}
	l.Length = uint32(p.length)
	if delete(c.pages, p.Index); len(c.pages) == 0 {
		c.pages = nil
	}
	c.blocks.Set(p.Index, l)
	return true
}

// seek returns the next offset that is in a hole, or that is not. The end of the file counts as a hole.
func (c *contents) seek(offset int64, hole bool) (_ int64, found bool) {
	for offset < c.size {
		e := c.layout.At(offset)
		heldEnd := e.Offset + int64(c.held(e.Index))
		if isHole := offset >= heldEnd; isHole == hole {
			return offset, true
		} else if !isHole {
			offset = heldEnd
			continue
		}
		next := layout.Index(wire.MaxExtentIndex)
		for i := range c.blocks.From(e.Index + 1) {
			next = i
			break
		}
		for i := range c.pages {
			if i > e.Index {
				next = min(next, i)
			}
		}
		if next == wire.MaxExtentIndex {
			break
		}
		offset = c.layout.Extent(next).Offset
	}
	return c.size, hole
}
