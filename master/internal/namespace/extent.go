package namespace

import (
	"iter"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/layout"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// Extent is an extent of a file that is not a hole.
type Extent struct {
	Index layout.Index
	ident.BlockRef
}

// Hole is the extents from First up to End.
type Hole struct{ First, End layout.Index }

const maxExtents layout.Index = wire.MaxExtentIndex

// extentTable holds a file's extents from number 1 on.
type extentTable struct {
	layout.Table[ident.BlockRef]
	bytes int64 // the sum of their lengths
}

// extentStore knows the blocks of every file, and so which blocks are live.
type extentStore struct {
	inodes  *inodeTable // an inode holds its own extent 0
	log     *changeLog
	history *history
	tables  map[slot]*extentTable
	live    liveBlocks
	loading bool // live is built afterwards
}

func (x *extentStore) ref(r ident.BlockRef) {
	if r.Block > wasHole.Block && !x.loading {
		x.live.add(r)
	}
}

func (x *extentStore) unref(r ident.BlockRef) {
	if r.Block > wasHole.Block && !x.loading {
		if last := x.live.remove(r); last {
			x.log.pending.unreferenced = append(x.log.pending.unreferenced, r)
		}
	}
}

func (x *extentStore) get(at slot, i layout.Index) ident.BlockRef {
	if i == 0 {
		return x.inodes.get(at).first
	}
	if table := x.tables[at]; table != nil {
		return table.Get(i)
	}
	return ident.BlockRef{}
}

func (x *extentStore) from(at slot, first layout.Index) iter.Seq[Extent] {
	return func(yield func(Extent) bool) {
		if ref := x.inodes.get(at).first; first == 0 && ref.Block != 0 && !yield(Extent{0, ref}) {
			return
		}
		if table := x.tables[at]; table != nil {
			for i, ref := range table.From(first) {
				if !yield(Extent{i, ref}) {
					return
				}
			}
		}
	}
}

// next returns the first extent from an index on. If there is none, it has the index maxExtents.
func (x *extentStore) next(at slot, first layout.Index) Extent {
	for e := range x.from(at, first) {
		return e
	}
	return Extent{Index: maxExtents}
}

// count estimates how many extents a file has.
func (x *extentStore) count(at slot) int {
	return int(x.inodes.get(at).layout().Count(x.stored(at)))
}

// set and truncate leave it to the caller to mark the inode as changed.
func (x *extentStore) set(at slot, i layout.Index, ref ident.BlockRef) {
	if i > 0 {
		x.change(extentRow{Slot: at, Index: i, Block: ref.Block, Set: ref.Set, Length: ref.Length})
		return
	}
	n := x.inodes.get(at)
	if n.first.Block != ref.Block && len(x.history.rows) > 0 {
		x.history.flag(x.history.last(at), firstReplaced)
	}
	x.unref(n.first)
	n.first = ref
	x.ref(ref)
}

// truncate drops the bytes from size on. It does not set the inode's size.
func (x *extentStore) truncate(at slot, size int64) {
	l := x.inodes.get(at).layout()
	count := l.Count(size)
	if x.tables[at] != nil && size < x.inodes.get(at).size {
		x.change(extentRow{Slot: at, Index: max(count, 1)})
	}
	if count == 0 {
		x.set(at, 0, ident.BlockRef{})
		return
	}
	last := l.Extent(count - 1)
	if ref := x.get(at, last.Index); int64(ref.Length) > size-last.Offset {
		ref.Length = uint32(size - last.Offset)
		x.set(at, last.Index, ref)
	}
}

// punch frees a run of extents.
func (x *extentStore) punch(at slot, h Hole) {
	if h.First == 0 && h.End > 0 {
		x.set(at, 0, ident.BlockRef{})
	}
	if first := max(h.First, 1); first < h.End && x.tables[at] != nil {
		x.change(extentRow{Slot: at, Index: first, Length: uint32(h.End - first)})
	}
}

// stored returns how many bytes of a file are in blocks.
func (x *extentStore) stored(at slot) int64 {
	n := x.inodes.get(at)
	if n.size > int64(n.first.Length) { // most files are spared the lookup
		if table := x.tables[at]; table != nil {
			return int64(n.first.Length) + table.bytes
		}
	}
	return int64(n.first.Length)
}

// storedAfter returns what stored will be once a file has been cut to keep bytes, has had holes
// punched, and has had extents laid over it. The holes and the extents must each be in order.
func (x *extentStore) storedAfter(at slot, keep int64, holes []Hole, extents []Extent) (total int64) {
	for _, e := range extents {
		total += int64(e.Length)
	}
	if keep == 0 || x.stored(at) == 0 {
		return total
	}
	l := x.inodes.get(at).layout()
	kept := func(e Extent) int64 { return min(max(keep-l.Extent(e.Index).Offset, 0), int64(e.Length)) }
	total += x.stored(at)
	for e := range x.from(at, l.Count(keep)-1) {
		total -= int64(e.Length) - kept(e)
	}
	for _, h := range holes {
		for e := range x.from(at, h.First) {
			if e.Index >= h.End {
				break
			}
			total -= kept(e)
		}
	}
	for _, e := range extents {
		for len(holes) > 0 && holes[0].End <= e.Index {
			holes = holes[1:]
		}
		if len(holes) == 0 || e.Index < holes[0].First {
			total -= kept(Extent{e.Index, x.get(at, e.Index)})
		}
	}
	return total
}

func (x *extentStore) change(row extentRow) {
	x.preserve(row)
	x.record(row)
}

func (x *extentStore) record(row extentRow) {
	x.apply(row)
	x.log.pending.Extents = append(x.log.pending.Extents, row)
}

func (x *extentStore) apply(row extentRow) {
	if h := x.history; !x.loading && h.isKept(row.Slot) {
		h.bytes -= h.weight(row.Slot)
		defer func() { h.bytes += h.weight(row.Slot) }()
	}
	table := x.tables[row.Slot]
	if row.Block != 0 {
		if table == nil {
			table = new(extentTable)
			x.tables[row.Slot] = table
		}
		old := table.Get(row.Index)
		x.unref(old)
		table.bytes += int64(row.Length) - int64(old.Length)
		table.Set(row.Index, row.ref())
		x.ref(row.ref())
		x.log.markDirty(extentPageKey(row.Slot, row.Index))
		return
	}
	if table == nil {
		return
	}
	var marked PageKey
	for i, ref := range table.From(row.Index) {
		if row.Length > 0 && i >= row.Index+layout.Index(row.Length) {
			break
		}
		x.unref(ref)
		if table.bytes -= int64(ref.Length); row.Length > 0 {
			table.Set(i, ident.BlockRef{})
		}
		if key := extentPageKey(row.Slot, i); key != marked {
			x.log.markDirty(key)
			marked = key
		}
	}
	if row.Length == 0 {
		table.Truncate(row.Index)
	}
	if table.bytes == 0 {
		delete(x.tables, row.Slot)
	}
}

func (x *extentStore) appendRows(rows []extentRow, at slot, first, end layout.Index) []extentRow {
	for e := range x.from(at, first) {
		if e.Index >= end {
			break
		}
		rows = append(rows, extentRow{Slot: at, Index: e.Index, Block: e.Block, Set: e.Set, Length: e.Length})
	}
	return rows
}
