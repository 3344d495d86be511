package namespace

import (
	"bytes"
	"iter"
	"sort"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/layout"
)

// past is the namespace as a snapshot sees it. An inode goes by the slot that it had, and row finds its values.
// Without a snapshot it is the present.
type past struct {
	*State
	*snapshot
}

// laterStates returns the kept rows of a slot that died after the snapshot.
func (p past) laterStates(at slot) []slot {
	if p.snapshot == nil {
		return nil
	}
	states := p.history.states[at]
	return states[sort.Search(len(states), func(i int) bool { return p.history.rows[states[i]].Died > p.Position }):]
}

// row returns noSlot if the slot was free. Any other result is right only for an inode that the snapshot has.
func (p past) row(at slot) slot {
	if p.snapshot == nil {
		return at
	}
	if states := p.laterStates(at); len(states) > 0 {
		at = states[0]
	} else if p.inodes.get(at).parent == noSlot && at != rootSlot {
		return noSlot
	}
	if position(p.inodes.get(at).version) > p.Position {
		return noSlot
	}
	return at
}

func (p past) inode(at slot) *inode { return p.inodes.get(p.row(at)) }

// number differs from that in any other snapshot, and from the live one.
func (p past) number(at slot) ident.Inode {
	if p.snapshot == nil || p.Position == present {
		return p.inodes.get(at).id(at)
	}
	return ident.Inode(p.ID)<<32 | ident.SnapshotBit | ident.Inode(at)
}

func (p past) follow(entry slot) slot {
	if n := p.inode(entry); n.kind() == hardLink {
		return n.target()
	}
	return entry
}

func (p past) parent(at slot) slot {
	row := p.row(at)
	dir := p.inodes.get(row).parent
	id := p.inodes.get(dir).id(dir)
	if kept, ok := p.history.rows[row]; ok {
		id = kept.Parent
	}
	if n := p.inode(slot(id)); n.kind() != Directory || n.id(slot(id)) != id {
		return noSlot
	}
	return slot(id)
}

// isClosed reports whether a directory is a volume that the snapshot leaves out, and so shows as empty.
func (p past) isClosed(dir slot) bool {
	if p.snapshot == nil || p.Recursive || dir == p.Volume {
		return false
	}
	row := p.row(dir)
	return p.inodes.isVolume(row) || p.history.rows[row].Flags&wasVolume != 0
}

// has reports whether the snapshot has an inode.
func (p past) has(at slot) bool {
	// Outside its volume the rows can be of different times, and so lead in a circle.
	for steps, mark := 1, at; at != p.Volume; steps++ {
		if at = p.parent(at); at == noSlot || at == mark || p.isClosed(at) {
			return false
		}
		if steps&(steps-1) == 0 {
			mark = at
		}
	}
	return true
}

// path leads from the snapshot's root to an inode that it has.
func (p past) path(at slot) (path string) {
	for ; at != p.Volume; at = p.parent(at) {
		path = "/" + string(p.inodes.name(p.row(at))) + path
	}
	return path
}

// candidates returns the live and the kept rows among which the entries of a directory are.
func (p past) candidates(dir slot) (live, kept *directory) {
	if p.snapshot == nil {
		return p.names.dirs[dir], nil
	}
	if p.isClosed(dir) {
		return nil, nil
	}
	id := p.inode(dir).id(dir)
	if p.inodes.get(dir).id(dir) == id {
		live = p.names.dirs[dir]
	}
	return live, p.history.entries[id]
}

// entryOf returns the inode whose state in the snapshot a kept row is, or noSlot.
func (p past) entryOf(kept slot) slot {
	row := p.history.rows[kept]
	if row.Died <= p.Position || position(p.inodes.get(kept).version) > p.Position || p.row(row.Of) != kept {
		return noSlot
	}
	return row.Of
}

func (p past) child(dir slot, name string) slot {
	live, kept := p.candidates(dir)
	if live != nil {
		if at := p.names.child(dir, name); at != noSlot && p.row(at) == at {
			return at
		}
	}
	for c := kept.from(&p.inodes, name); c.at() != noSlot && string(p.inodes.name(c.at())) == name; c.next() {
		if at := p.entryOf(c.at()); at != noSlot {
			return at
		}
	}
	return noSlot
}

// lister goes through the entries of a directory in the order of their names, while nothing changes.
type lister struct {
	past
	live, kept cursor
}

func (p past) list(dir slot, after string) *lister {
	l, next := &lister{past: p}, max(after, afterHidden)+"\x00"
	if dir != noSlot {
		live, kept := p.candidates(dir)
		l.live, l.kept = live.from(&p.inodes, next), kept.from(&p.inodes, next)
	}
	return l
}

// firstName returns the lesser of two, where nil is none.
func firstName(a, b []byte) []byte {
	if a == nil || b != nil && bytes.Compare(b, a) < 0 {
		return b
	}
	return a
}

func (l *lister) nameAt(c *cursor) []byte {
	if c.at() == noSlot {
		return nil
	}
	return l.inodes.name(c.at())
}

// peek returns the next name that the directory has had at any time, or nil.
func (l *lister) peek() []byte { return firstName(l.nameAt(&l.live), l.nameAt(&l.kept)) }

// take passes a name, and returns the entry that has it in the snapshot, if any, and how many rows it looked at.
func (l *lister) take(name []byte) (entry slot, rows int) {
	if at := l.live.at(); bytes.Equal(l.nameAt(&l.live), name) {
		if l.live.next(); l.snapshot == nil || position(l.inodes.get(at).version) <= l.Position && l.row(at) == at {
			entry = at
		}
		rows++
	}
	for ; bytes.Equal(l.nameAt(&l.kept), name); l.kept.next() {
		if rows++; entry == noSlot {
			entry = l.entryOf(l.kept.at())
		}
	}
	return entry, rows
}

// entries yields those that are left.
func (l *lister) entries(yield func(slot) bool) {
	for name := l.peek(); name != nil; name = l.peek() {
		if entry, _ := l.take(name); entry != noSlot && !yield(entry) {
			return
		}
		if l.snapshot != nil {
			l.skipNewer(&l.live)
			l.skipNewer(&l.kept)
		}
	}
}

// skipNewer passes rows that are newer than the snapshot, much faster than their names could be merged. It stops at
// the last of a chunk. Otherwise each page of a listing could scan one cursor to its end, far ahead of the other.
func (l *lister) skipNewer(c *cursor) {
	if c.at() == noSlot {
		return
	}
	for chunk := c.chunks[0]; c.i < len(chunk)-1 && position(l.inodes.get(chunk[c.i]).version) > l.Position; {
		c.i++
	}
}

// layers returns the rows that have a file's extents from number 1 on. The first that has one is right.
func (p past) layers(at slot) (rows []slot) {
	for _, kept := range p.laterStates(at) {
		if p.extents.tables[kept] != nil {
			rows = append(rows, kept)
		}
		if p.history.rows[kept].Flags&ended != 0 {
			return rows
		}
	}
	return append(rows, at)
}

func (p past) extentsFrom(at slot, first layout.Index) iter.Seq[Extent] {
	if len(p.laterStates(at)) == 0 {
		return p.extents.from(at, first)
	}
	return func(yield func(Extent) bool) {
		if ref := p.inode(at).first; first == 0 && ref.Block != 0 && !yield(Extent{0, ref}) {
			return
		}
		layers := p.layers(at)
		heads := make([]Extent, len(layers)) // the next extent of each
		for next := max(first, 1); ; {
			best := Extent{Index: maxExtents}
			for i, row := range layers {
				if heads[i].Index < next {
					heads[i] = p.extents.next(row, next)
				}
				if heads[i].Index < best.Index {
					best = heads[i]
				}
			}
			if best.Index == maxExtents || best.BlockRef != wasHole && !yield(best) {
				return
			}
			next = best.Index + 1
		}
	}
}

func (p past) stored(at slot) int64 {
	if row := p.row(at); row != at {
		return p.history.rows[row].Stored
	}
	return p.extents.stored(at)
}

func (p past) linkCount(at slot) uint32 {
	if p.isClosed(at) {
		return 2
	}
	if row := p.row(at); row != at {
		return p.history.rows[row].Links
	}
	return p.names.linkCount(at)
}
