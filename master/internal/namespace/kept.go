package namespace

import (
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/flatdfs/flatdfs/internal/ident"
)

// Kept rows
//
// A kept row is an old state of an inode. It lies in a slot of its own, without a parent, so its name, blocks and
// attributes are stored, counted and repaired like any others. It was live from its version, or from the death of
// the inode's state before it, up to its own death.
//
// It has its own extent 0. Of the other extents it has only the old values of those that changed while it was
// the inode's last kept row. The rest are those of the next state, so a small change to a huge file keeps little.
//
// Whenever a row is kept, so are the directories above it. A directory with one and the same row in two
// snapshots therefore has no difference below it.

// wasHole stands in a kept row for an extent that has been written since. No block has that ID.
var wasHole = ident.BlockRef{Block: 1, Length: 1}

type keptFlags uint8

const (
	wasVolume keptFlags = 1 << iota
	// ended means that the inode has been freed, so that the slot's next state is not one of it.
	ended
	// firstReplaced means that the inode's later states have another block as their extent 0.
	firstReplaced
)

// keptRow is what a kept row has beside its inode.
type keptRow struct {
	Slot, Of slot
	Parent   ident.Inode
	Died     position
	Stored   int64
	// Owner is the newest snapshot that may see it.
	Owner snapshotID
	Links uint32
	Flags keptFlags
}

// history finds the kept rows. All but rows is derived.
type history struct {
	inodes  *inodeTable
	extents *extentStore
	log     *changeLog
	rows    map[slot]keptRow
	states  map[slot][]slot            // by the slot that they were in, the oldest first
	entries map[ident.Inode]*directory // by their parent; a name may repeat
	// owned may also list rows that a deleted snapshot has passed on.
	owned map[snapshotID][]slot
	// bytes are those that the kept rows no longer share with their files.
	bytes int64
}

func (h *history) isKept(at slot) bool {
	if h.inodes.get(at).parent != noSlot {
		return false
	}
	_, ok := h.rows[at]
	return ok
}

func (h *history) weight(at slot) (bytes int64) {
	if table := h.extents.tables[at]; table != nil {
		bytes = table.bytes
	}
	if h.rows[at].Flags&firstReplaced != 0 {
		bytes += int64(h.inodes.get(at).first.Length)
	}
	return bytes
}

// add takes the owner that the slot's row had before, if any.
func (h *history) add(row keptRow, owner snapshotID) {
	if h.rows[row.Slot] = row; h.extents.loading {
		return
	}
	if row.Owner != owner {
		h.owned[row.Owner] = append(h.owned[row.Owner], row.Slot)
	}
	h.addState(row)
	if d := h.entries[row.Parent]; d == nil {
		h.entries[row.Parent] = &directory{chunks: [][]slot{{row.Slot}}}
	} else {
		d.insert(h.inodes, row.Slot)
	}
}

func (h *history) addState(row keptRow) {
	states := h.states[row.Of]
	i := len(states)
	for i > 0 && h.rows[states[i-1]].follows(row) {
		i--
	}
	h.states[row.Of], h.bytes = slices.Insert(states, i, row.Slot), h.bytes+h.weight(row.Slot)
}

func (r keptRow) follows(other keptRow) bool {
	return r.Died > other.Died || r.Died == other.Died && r.Slot > other.Slot
}

// remove needs the inode to have its name still.
func (h *history) remove(at slot) {
	row := h.rows[at]
	if !h.extents.loading {
		h.bytes -= h.weight(at)
		states := slices.DeleteFunc(h.states[row.Of], func(k slot) bool { return k == at })
		if h.states[row.Of] = states; len(states) == 0 {
			delete(h.states, row.Of)
		}
		if h.entries[row.Parent].remove(h.inodes, at) {
			delete(h.entries, row.Parent)
		}
	}
	delete(h.rows, at)
}

func (h *history) buildIndex() {
	byParent := map[ident.Inode][]slot{}
	for _, row := range h.rows {
		h.addState(row)
		h.owned[row.Owner] = append(h.owned[row.Owner], row.Slot)
		byParent[row.Parent] = append(byParent[row.Parent], row.Slot)
	}
	for parent, rows := range byParent {
		h.entries[parent] = newDirectory(h.inodes, rows)
	}
}

// update changes a row's owner or flags. No caller can tell, so no lookup waits for it.
func (h *history) update(row keptRow) {
	if old := h.rows[row.Slot]; old.Owner != row.Owner {
		h.owned[row.Owner] = append(h.owned[row.Owner], row.Slot)
	}
	h.bytes -= h.weight(row.Slot)
	h.rows[row.Slot] = row
	h.bytes += h.weight(row.Slot)
	h.log.pending.inodes = append(h.log.pending.inodes, row.Slot)
}

// last returns the last kept state of what is now in a slot, or noSlot.
func (h *history) last(at slot) slot {
	if states := h.states[at]; len(states) > 0 && h.rows[states[len(states)-1]].Flags&ended == 0 {
		return states[len(states)-1]
	}
	return noSlot
}

func (h *history) flag(kept slot, flags keptFlags) {
	if row, ok := h.rows[kept]; ok && row.Flags&flags != flags {
		row.Flags |= flags
		h.update(row)
	}
}

// lastToSee returns the newest snapshot that may see the entries of a directory, or nil.
func (s *State) lastToSee(dir slot) *snapshot {
	before := present
	for below := noSlot; dir != noSlot && len(s.snapshots.byID) > 0; below, dir = dir, s.inodes.get(dir).parent {
		if n := s.inodes.get(dir); n.parent == noSlot && dir != rootSlot {
			switch {
			case below == noSlot, dir == draftsSlot:
				return nil
			case dir == removedSlot:
				return s.snapshots.standing(seenBy(s.inodes.name(below)))
			}
			before, dir = s.trashes().batchPosition(below), n.target() // it is a volume's trash
		}
		if v, ok := s.inodes.volumes[dir]; ok || dir == rootSlot {
			if last := s.snapshots.lastBefore(dir, before); last != nil {
				return last
			}
			before = min(before, v.Since)
		}
	}
	return nil
}

// removedName is that of a removed tree. It notes the last snapshot that may see the tree.
func removedName(at slot, last *snapshot) string {
	name := strconv.FormatUint(uint64(at), 16)
	if last != nil {
		name += "-" + strconv.FormatUint(uint64(last.ID), 16)
	}
	return name
}

func seenBy(removedName []byte) snapshotID {
	_, digits, _ := strings.Cut(string(removedName), "-")
	id, _ := strconv.ParseUint(digits, 16, 32)
	return snapshotID(id & math.MaxUint32)
}

// born returns since when a slot has had its live row.
func (h *history) born(at slot) position {
	born := position(h.inodes.get(at).version)
	if states := h.states[at]; len(states) > 0 {
		return max(born, h.rows[states[len(states)-1]].Died)
	}
	return born
}

// keep must come before any change to an inode, to its extents or to its link count.
func (e editor) keep(at slot) {
	if len(e.snapshots.byID) == 0 {
		return
	}
	var outer *snapshot
	for first := true; at >= firstUserSlot || at == rootSlot; at, first = e.inodes.get(at).parent, false {
		if position(e.inodes.get(at).version) > e.snapshots.newest {
			return
		}
		born, isVolume := e.history.born(at), e.inodes.isVolume(at)
		if born > e.snapshots.newest {
			return
		}
		if first || isVolume {
			outer = e.lastToSee(e.inodes.get(at).parent)
		}
		// The root of a volume is in two lines of snapshots, and each gets a copy of its own.
		seen := false
		for _, s := range [...]*snapshot{outer, e.snapshots.lastBefore(at, present)} {
			if s != nil && s.Position >= born {
				e.copyRow(at, s.ID)
				seen = true
			}
		}
		if !seen {
			return
		}
		for _, name := range e.names.links[at].rows {
			e.keep(name)
		}
	}
}

func (e editor) copyRow(at slot, owner snapshotID) {
	n, x, k := *e.inodes.get(at), e.inodes.extras(at), e.inodes.freeSlot()
	row := keptRow{
		Slot: k, Of: at, Parent: e.inodes.get(n.parent).id(n.parent), Died: position(e.ids.meta.Next),
		Stored: e.extents.stored(at), Owner: owner, Links: e.names.linkCount(at),
	}
	if e.inodes.isVolume(at) {
		row.Flags = wasVolume
	}
	n.parent = noSlot
	e.inodes.put(k, n, e.inodes.name(at))
	e.inodes.setExtras(k, x)
	e.xattrs.ref(x.xattrs, +1)
	e.extents.ref(n.first)
	if n.kind() == Symlink {
		e.inodes.targets[k] = e.inodes.targets[at]
		e.log.pending.bulk += int(n.size)
	}
	e.history.add(row, 0)
	e.log.pending.inodes = append(e.log.pending.inodes, k)
	e.log.pending.bulk += rowBytes/2 + int(n.nameLength)
}

// renew is for an inode that is about to come into the tree from a draft or from
// the trash. With its old version, snapshots would take it to have been there all along.
func (e editor) renew(at slot) {
	e.keep(at)
	e.inodes.get(at).version = ident.Version(e.ids.draw(1))
}

// preserve gives an inode's last kept state the old values of the extents that a row is about to change.
func (x *extentStore) preserve(row extentRow) {
	kept := x.history.last(row.Slot)
	switch {
	case kept == noSlot:
	case row.Block != 0 && x.get(row.Slot, row.Index).Block == 0:
		x.offer(kept, Extent{row.Index, wasHole})
	case row.Block != 0:
		x.offer(kept, Extent{row.Index, x.get(row.Slot, row.Index)})
	default:
		for e := range x.from(row.Slot, row.Index) {
			if row.Length > 0 && int64(e.Index-row.Index) >= int64(row.Length) {
				break
			}
			x.offer(kept, e)
		}
	}
}

// offer gives a kept row an extent, unless it has an older value of it.
func (x *extentStore) offer(kept slot, e Extent) {
	if x.get(kept, e.Index).Block == 0 {
		x.record(extentRow{Slot: kept, Index: e.Index, Block: e.Block, Set: e.Set, Length: e.Length})
	}
}
