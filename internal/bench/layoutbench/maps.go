package layoutbench

import (
	"sort"

	"github.com/flatdfs/flatdfs/pkg/layout"
)

// addressSize is the same for all schemes, so that only their structure affects the size of their metadata.
const addressSize = 4

type address uint32

// fileMap finds where a file's bytes are.
type fileMap interface {
	lookup(offset int64) address
	// metadata returns the bytes that the map takes when stored.
	metadata() int64
	// allocated returns the bytes that are set aside for the data.
	allocated() int64
}

func units(size int64) int64 { return (size + layout.UnitSize - 1) / layout.UnitSize }

// arithmetic is a map that computes which extent holds an offset. It serves for power-length extents, and for extents
// of a fixed size if the layout has Low == High.
type arithmetic struct {
	layout layout.Layout
	table  layout.Table[address]
	size   int64
	// paged says that the last block takes only the pages that it fills.
	paged bool
}

func newArithmetic(l layout.Layout, size int64, paged bool) fileMap {
	m := &arithmetic{layout: l, size: size, paged: paged}
	for i := range l.Count(size) {
		m.table.Set(i, address(l.Extent(i).Offset/layout.UnitSize))
	}
	return m
}

func (m *arithmetic) lookup(offset int64) address {
	e := m.layout.At(offset)
	return m.table.Get(e.Index) + address((offset-e.Offset)/layout.UnitSize)
}

func (m *arithmetic) metadata() int64 { return int64(m.layout.Count(m.size)) * addressSize }

func (m *arithmetic) allocated() int64 {
	if m.paged {
		return units(m.size) * layout.UnitSize
	}
	return m.layout.Extent(m.layout.Count(m.size)).Offset
}

// indirect is the classic Unix inode: twelve direct pointers, then single, double and triple indirect blocks.
type indirect struct {
	direct [directPointers]address
	trees  [3]*pointerBlock
	units  int64
	blocks int64
}

const (
	directPointers = 12
	pointerBits    = 10
	pointers       = 1 << pointerBits
)

type pointerBlock struct {
	children []*pointerBlock
	units    []address
}

func newIndirect(size int64) fileMap {
	m := &indirect{units: units(size)}
	next := int64(0)
	for ; next < min(m.units, directPointers); next++ {
		m.direct[next] = address(next)
	}
	var build func(depth int) *pointerBlock
	build = func(depth int) *pointerBlock {
		b := new(pointerBlock)
		m.blocks++
		if depth == 0 {
			b.units = make([]address, min(pointers, m.units-next))
			for i := range b.units {
				b.units[i], next = address(next), next+1
			}
		}
		for depth > 0 && len(b.children) < pointers && next < m.units {
			b.children = append(b.children, build(depth-1))
		}
		return b
	}
	for depth := 0; depth < len(m.trees) && next < m.units; depth++ {
		m.trees[depth] = build(depth)
	}
	return m
}

func (m *indirect) lookup(offset int64) address {
	unit := offset / layout.UnitSize
	if unit < directPointers {
		return m.direct[unit]
	}
	depth := 0
	for unit -= directPointers; unit >= pointers<<(depth*pointerBits); depth++ {
		unit -= pointers << (depth * pointerBits)
	}
	b := m.trees[depth]
	for ; depth > 0; depth-- {
		b = b.children[unit>>(depth*pointerBits)%pointers]
	}
	return b.units[unit%pointers]
}

func (m *indirect) metadata() int64 {
	return min(m.units, directPointers)*addressSize + m.blocks*layout.UnitSize
}
func (m *indirect) allocated() int64 { return m.units * layout.UnitSize }

// extentTree is a full B+-tree of (offset, start, length) triples. Its extents are
// as long as a block may be, 1 MiB; a file system with contiguous free space needs fewer.
type extentTree struct {
	root    *treeNode
	units   int64
	entries int64
}

const (
	tripleSize = 3 * addressSize
	treeFanout = layout.UnitSize / tripleSize
)

type treeNode struct {
	offsets  []address // in units
	starts   []address // in a leaf
	children []*treeNode
}

func newExtentTree(size int64) fileMap {
	m := &extentTree{units: units(size)}
	var level []*treeNode
	add := func(offset address) *treeNode {
		if len(level) == 0 || len(level[len(level)-1].offsets) == treeFanout {
			level = append(level, new(treeNode))
		}
		n := level[len(level)-1]
		n.offsets, m.entries = append(n.offsets, offset), m.entries+1
		return n
	}
	for unit := int64(0); unit < m.units; unit += layout.MaxExtentSize / layout.UnitSize {
		n := add(address(unit))
		n.starts = append(n.starts, address(unit))
	}
	for len(level) > 1 {
		below := level
		level = nil
		for _, child := range below {
			n := add(child.offsets[0])
			n.children = append(n.children, child)
		}
	}
	if len(level) > 0 {
		m.root = level[0]
	}
	return m
}

func (m *extentTree) lookup(offset int64) address {
	unit := address(offset / layout.UnitSize)
	for n := m.root; ; {
		i := sort.Search(len(n.offsets), func(i int) bool { return n.offsets[i] > unit }) - 1
		if n.children == nil {
			return n.starts[i] + unit - n.offsets[i]
		}
		n = n.children[i]
	}
}

func (m *extentTree) metadata() int64  { return m.entries * tripleSize }
func (m *extentTree) allocated() int64 { return m.units * layout.UnitSize }
