package namespace

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"iter"
	"slices"
	"sort"

	"github.com/flatdfs/flatdfs/internal/ident"
)

const maxChunk = 512

// directory lists children in the order of their names, which stay in the inode
// table. It is cut into chunks so that an insertion moves little. An empty
// directory is nil.
type directory struct {
	chunks         [][]slot // none is empty
	totals         totals
	subdirectories uint32
	levelsBelow    int // of directories; see height
}

// sortKey caches the eight bytes of a name that follow the prefix common to all names, so that most
// comparisons need not look the name up in the inode table.
type sortKey struct {
	bytes uint64
	at    slot
}

func newDirectory(t *inodeTable, children []slot) *directory {
	common := t.name(children[0])
	for _, at := range children {
		for !bytes.HasPrefix(t.name(at), common) {
			common = common[:len(common)-1]
		}
	}
	keys := make([]sortKey, len(children))
	for i, at := range children {
		var start [8]byte
		copy(start[:], t.name(at)[len(common):])
		keys[i] = sortKey{binary.BigEndian.Uint64(start[:]), at}
	}
	slices.SortFunc(keys, func(a, b sortKey) int {
		if a.bytes != b.bytes {
			return cmp.Compare(a.bytes, b.bytes)
		}
		return bytes.Compare(t.name(a.at), t.name(b.at))
	})
	for i, key := range keys {
		children[i] = key.at
	}
	d := &directory{}
	for chunk := range slices.Chunk(children, maxChunk) {
		d.chunks = append(d.chunks, slices.Clone(chunk))
	}
	return d
}

// search returns the position of name, or else the position at which to insert it.
func (d *directory) search(t *inodeTable, name string) (chunk, i int, found bool) {
	// Programs often create names in ascending order, so try the end first. Each step of the binary search is
	// likely to be a cache miss.
	if last := d.chunks[len(d.chunks)-1]; string(t.name(last[len(last)-1])) < name {
		return len(d.chunks) - 1, len(last), false
	}
	chunk = d.chunkOf(t, name)
	list := d.chunks[chunk]
	i = sort.Search(len(list), func(i int) bool { return string(t.name(list[i])) >= name })
	return chunk, i, i < len(list) && string(t.name(list[i])) == name
}

func (d *directory) chunkOf(t *inodeTable, name string) int {
	return sort.Search(len(d.chunks)-1, func(c int) bool {
		return string(t.name(d.chunks[c][len(d.chunks[c])-1])) >= name
	})
}

// position finds a child. Scanning its chunk is cheaper than looking up the names of a binary search.
func (d *directory) position(t *inodeTable, at slot) (chunk, i int) {
	for chunk = d.chunkOf(t, string(t.name(at))); ; chunk++ { // among kept rows, one name can fill several chunks
		if i = slices.Index(d.chunks[chunk], at); i >= 0 {
			return chunk, i
		}
	}
}

// cursor is a position in a directory that does not change.
type cursor struct {
	chunks [][]slot
	i      int
}

// from returns a cursor at the first child whose name does not sort before name. It allows for a nil directory.
func (d *directory) from(t *inodeTable, name string) cursor {
	if d == nil {
		return cursor{}
	}
	chunk, i, _ := d.search(t, name)
	c := cursor{d.chunks[chunk:], i - 1}
	c.next()
	return c
}

// at returns noSlot at the end.
func (c *cursor) at() slot {
	if len(c.chunks) == 0 {
		return noSlot
	}
	return c.chunks[0][c.i]
}

func (c *cursor) next() {
	if c.i++; len(c.chunks) > 0 && c.i == len(c.chunks[0]) {
		c.chunks, c.i = c.chunks[1:], 0
	}
}

// keepsPlace reports whether a child would stay between its neighbours under another name.
func (d *directory) keepsPlace(t *inodeTable, at slot, name string) bool {
	chunk, i := d.position(t, at)
	list := d.chunks[chunk]
	return i > 0 && i < len(list)-1 && string(t.name(list[i-1])) < name && name < string(t.name(list[i+1]))
}

// nameIndex finds inodes by name, and lists directories. It is derived from the parent and name of each inode.
type nameIndex struct {
	inodes  *inodeTable
	extents *extentStore
	dirs    map[slot]*directory
	links   map[slot]linkRows     // by the inode that they point at
	drafts  map[ident.Session]int // how many each session has
	lookup  *lookupTable
	loading bool // the index is built afterwards
}

func (x *nameIndex) child(parent slot, name string) slot {
	return x.lookup.find(x.inodes, parent, name)
}

func (x *nameIndex) lastChild(parent slot) slot {
	d := x.dirs[parent]
	if d == nil {
		return noSlot
	}
	list := d.chunks[len(d.chunks)-1]
	return list[len(list)-1]
}

// childrenAfter yields the children whose names sort after name.
func (x *nameIndex) childrenAfter(parent slot, name string) iter.Seq[slot] {
	return func(yield func(slot) bool) {
		c := x.dirs[parent].from(x.inodes, name+"\x00")
		for c.at() != noSlot && yield(c.at()) {
			c.next()
		}
	}
}

// link enters an inode in its parent's directory.
func (x *nameIndex) link(at slot) {
	parent := x.inodes.get(at).parent
	if x.loading || parent == noSlot {
		return
	}
	x.lookup.add(x.inodes, at)
	if d := x.dirs[parent]; d == nil {
		x.dirs[parent] = &directory{chunks: [][]slot{{at}}}
	} else {
		d.insert(x.inodes, at)
	}
	x.tally(at, +1)
	x.raiseHeights(at)
	x.charge(parent, x.treeWeight(at))
}

// tally keeps the counts and lists that only some kinds of entry are in.
func (x *nameIndex) tally(at slot, sign int) {
	n := x.inodes.get(at)
	if n.kind() == Directory {
		x.dirs[n.parent].subdirectories += uint32(sign)
	} else if n.kind() == hardLink {
		x.indexLink(at, sign)
	}
	if n.parent == draftsSlot {
		owner := draftOwner(x.inodes.name(at))
		if x.drafts[owner] += sign; x.drafts[owner] == 0 {
			delete(x.drafts, owner)
		}
	}
}

func (d *directory) insert(t *inodeTable, at slot) {
	chunk, i, _ := d.search(t, string(t.name(at)))
	if list := d.chunks[chunk]; len(list) == maxChunk && i == maxChunk {
		// Start a new chunk instead of splitting this one, so that ascending names leave full chunks behind.
		d.chunks, chunk, i = slices.Insert(d.chunks, chunk+1, nil), chunk+1, 0
	} else if len(list) == maxChunk {
		d.chunks = slices.Insert(d.chunks, chunk+1, slices.Clone(list[maxChunk/2:]))
		d.chunks[chunk] = slices.Clone(list[:maxChunk/2])
		if i > maxChunk/2 {
			chunk, i = chunk+1, i-maxChunk/2
		}
	}
	d.chunks[chunk] = slices.Insert(d.chunks[chunk], i, at)
}

// unlink undoes link. The inode must still have its parent and its name.
func (x *nameIndex) unlink(at slot) {
	parent := x.inodes.get(at).parent
	if x.loading || parent == noSlot {
		return
	}
	x.charge(parent, totals{}.plus(x.treeWeight(at), -1))
	x.tally(at, -1)
	x.lookup.remove(x.inodes, at)
	if x.dirs[parent].remove(x.inodes, at) {
		delete(x.dirs, parent)
	}
}

// remove reports whether that was the last child.
func (d *directory) remove(t *inodeTable, at slot) (isEmpty bool) {
	chunk, i := d.position(t, at)
	switch list := slices.Delete(d.chunks[chunk], i, i+1); {
	case len(list) > cap(list)/8:
		d.chunks[chunk] = list
	case len(list) > 0:
		d.chunks[chunk] = slices.Clone(list)
	case len(d.chunks) > 1:
		d.chunks = slices.Delete(d.chunks, chunk, chunk+1)
	default:
		return true
	}
	return false
}

// buildDirectories derives all but the lookup table from the inodes.
func (x *nameIndex) buildDirectories() {
	type entries struct {
		list    []slot
		totals  totals
		special []slot // those that tally has to see
	}
	byParent := map[slot]*entries{}
	for at, n := range x.inodes.all() {
		if n.parent == noSlot {
			continue
		}
		e := byParent[n.parent]
		if e == nil {
			e = new(entries)
			byParent[n.parent] = e
		}
		e.list, e.totals = append(e.list, at), e.totals.plus(x.weight(at), +1)
		if n.kind() != File || n.parent == draftsSlot {
			e.special = append(e.special, at)
		}
	}
	for parent, e := range byParent {
		x.dirs[parent] = newDirectory(x.inodes, e.list)
		x.dirs[parent].totals = e.totals
		for _, at := range e.special {
			x.tally(at, +1)
		}
	}
	x.sumUp()
}
