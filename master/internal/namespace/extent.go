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

func (s *State) ref(r ident.BlockRef) {
	if r.Block != 0 && !s.loading {
		s.live.add(r)
	}
}

func (s *State) unref(r ident.BlockRef) {
	if r.Block != 0 && !s.loading {
		s.live.remove(r)
		s.pending.unreferenced = append(s.pending.unreferenced, r)
	}
}

func (s *State) extent(at slot, i layout.Index) ident.BlockRef {
	if i == 0 {
		return s.inodes.get(at).first
	}
	if table := s.extents[at]; table != nil {
		return table.Get(i)
	}
	return ident.BlockRef{}
}

func (s *State) extentsFrom(at slot, first layout.Index) iter.Seq[Extent] {
	return func(yield func(Extent) bool) {
		if ref := s.inodes.get(at).first; first == 0 && ref.Block != 0 && !yield(Extent{0, ref}) {
			return
		}
		if table := s.extents[at]; table != nil {
			for i, ref := range table.From(first) {
				if !yield(Extent{i, ref}) {
					return
				}
			}
		}
	}
}

// setExtent and truncate leave it to the caller to mark the inode as changed.
func (s *State) setExtent(at slot, i layout.Index, ref ident.BlockRef) {
	if i > 0 {
		s.changeExtents(extentRow{Slot: at, Index: i, Block: ref.Block, Set: ref.Set, Length: ref.Length})
		return
	}
	n := s.inodes.get(at)
	s.unref(n.first)
	n.first = ref
	s.ref(ref)
}

// truncate drops the bytes from size on. It does not set the inode's size.
func (s *State) truncate(at slot, size int64) {
	l := s.inodes.get(at).layout()
	count := l.Count(size)
	if s.extents[at] != nil && size < s.inodes.get(at).size {
		s.changeExtents(extentRow{Slot: at, Index: max(count, 1)})
	}
	if count == 0 {
		s.setExtent(at, 0, ident.BlockRef{})
		return
	}
	last := l.Extent(count - 1)
	if ref := s.extent(at, last.Index); int64(ref.Length) > size-last.Offset {
		ref.Length = uint32(size - last.Offset)
		s.setExtent(at, last.Index, ref)
	}
}

func (s *State) changeExtents(row extentRow) {
	s.applyExtent(row)
	s.pending.Extents = append(s.pending.Extents, row)
}

func (s *State) applyExtent(row extentRow) {
	table := s.extents[row.Slot]
	if row.Block != 0 {
		if table == nil {
			table = new(layout.Table[ident.BlockRef])
			s.extents[row.Slot] = table
		}
		s.unref(table.Get(row.Index))
		table.Set(row.Index, row.ref())
		s.ref(row.ref())
		s.markDirty(extentPageKey(row.Slot, row.Index))
		return
	}
	if table == nil {
		return
	}
	var marked PageKey
	for i, ref := range table.From(row.Index) {
		s.unref(ref)
		if key := extentPageKey(row.Slot, i); key != marked {
			s.markDirty(key)
			marked = key
		}
	}
	table.Truncate(row.Index)
	if row.Index == 1 {
		delete(s.extents, row.Slot)
	}
}
