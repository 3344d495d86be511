package namespace

import (
	"iter"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/layout"
)

// Extent is an extent of a file that is not a hole.
type Extent struct {
	Index layout.Index
	ident.BlockRef
}

// extentStore knows the blocks of every file, and so which blocks are live.
type extentStore struct {
	inodes  *inodeTable // an inode holds its own extent 0
	log     *changeLog
	tables  map[slot]*layout.Table[ident.BlockRef] // from extent 1 on
	live    liveBlocks
	loading bool // live is built afterwards
}

func (x *extentStore) ref(r ident.BlockRef) {
	if r.Block != 0 && !x.loading {
		x.live.add(r)
	}
}

func (x *extentStore) unref(r ident.BlockRef) {
	if r.Block != 0 && !x.loading {
		x.live.remove(r)
		x.log.pending.unreferenced = append(x.log.pending.unreferenced, r)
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

// set and truncate leave it to the caller to mark the inode as changed.
func (x *extentStore) set(at slot, i layout.Index, ref ident.BlockRef) {
	if i > 0 {
		x.change(extentRow{Slot: at, Index: i, Block: ref.Block, Set: ref.Set, Length: ref.Length})
		return
	}
	n := x.inodes.get(at)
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

func (x *extentStore) change(row extentRow) {
	x.apply(row)
	x.log.pending.Extents = append(x.log.pending.Extents, row)
}

func (x *extentStore) apply(row extentRow) {
	table := x.tables[row.Slot]
	if row.Block != 0 {
		if table == nil {
			table = new(layout.Table[ident.BlockRef])
			x.tables[row.Slot] = table
		}
		x.unref(table.Get(row.Index))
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
		x.unref(ref)
		if key := extentPageKey(row.Slot, i); key != marked {
			x.log.markDirty(key)
			marked = key
		}
	}
	table.Truncate(row.Index)
	if row.Index == 1 {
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
