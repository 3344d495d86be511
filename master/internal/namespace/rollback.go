package namespace

import (
	"maps"
	"slices"
	"strconv"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
)

// Rolling back
//
// A volume is rolled back by ordinary changes, in bounded steps, while calls on it wait. So its snapshots all stay as
// they are. The work goes down from the root and skips each entry whose row the snapshot shares. An inode that still
// exists is moved back, and keeps its number. What is in the way is set aside in a hidden directory, since it may be
// needed elsewhere, and is removed at the end.
//
// How far it has come is not in the log. A new leader starts again, and comes to the same result.

const asideName = hiddenPrefix + "aside"

var errRestoring = fserr.New(syscall.EBUSY, "the volume is being rolled back; try again when that has ended")

type rollback struct {
	stack []*rollbackDir
	// remade has the new numbers of files with several names, by their slot in the snapshot.
	remade map[slot]ident.Inode
}

// rollbackDir is a directory whose entries are being rolled back.
type rollbackDir struct {
	old, live slot
	// names are those up to after that differ, and have not been dealt with.
	names  []string
	after  string
	listed bool
}

// RestoreSnapshot begins to roll a volume back. Tidy does the work.
func (c Change) RestoreSnapshot(path, name string) error {
	s, err := c.view.snapshotAt(path, name)
	if err != nil {
		return err
	}
	if c.restores(s.Volume, true) {
		return errRestoring
	}
	for _, at := range c.volumesIn(s.Volume) {
		matters := s.Recursive || c.inodes.volumeOf(c.inodes.get(at).parent) == s.Volume
		if matters && c.inodes.volumes[at].Since > s.Position {
			return fserr.New(syscall.EBUSY, "%q has become a volume since the snapshot; "+
				"remove it first, or copy what you need out of the snapshot", c.names.path(at, rootSlot))
		}
	}
	row := s.snapshotRow
	row.Restoring = true
	c.snapshots.change(row)
	return nil
}

// restores reports whether an inode is in a volume that is being rolled back, or with orBelow holds one.
func (s *State) restores(at slot, orBelow bool) bool {
	for id := range s.snapshots.restoring {
		volume := s.snapshots.byID[id].Volume
		if s.names.within(at, volume) || orBelow && s.names.within(volume, at) {
			return true
		}
	}
	return false
}

// IsRestoring reports whether any volume is being rolled back.
func (s *State) IsRestoring() bool { return len(s.snapshots.restoring) > 0 }

// MeetsRollback reports whether the call has to wait for one.
func (f *Footprint) MeetsRollback() bool {
	meets := func(orBelow bool) func(Mark) bool {
		return func(m Mark) bool { return !m.Inode.InSnapshot() && f.view.state.restores(slot(m.Inode), orBelow) }
	}
	return slices.ContainsFunc(f.Marks, meets(false)) || slices.ContainsFunc(f.Trees, meets(true))
}

type rollbackStep struct {
	editor
	*rollback
	to   past
	rows int // that it may still write
}

func (e editor) rollBack(limit int) {
	t := &e.snapshots
	for _, id := range slices.Sorted(maps.Keys(t.restoring)) {
		s := t.byID[id]
		if t.restoring[id] == nil {
			t.restoring[id] = &rollback{[]*rollbackDir{{old: s.Volume, live: s.Volume}}, map[slot]ident.Inode{}}
		}
		r := &rollbackStep{e, t.restoring[id], past{e.State, s}, max(limit/len(t.restoring), 1)}
		for r.rows > 0 && len(r.stack) > 0 {
			r.advance(r.stack[len(r.stack)-1])
		}
		if row := s.snapshotRow; len(r.stack) == 0 {
			row.Restoring = false
			t.change(row)
		}
	}
}

func (r *rollbackStep) advance(d *rollbackDir) {
	const looksAtOnce, looksPerRow = 2048, 32
	switch {
	case len(d.names) > 0:
		name := d.names[0]
		d.names, r.rows = d.names[1:], r.rows-2*rowCost(len(r.stack))
		r.restoreName(d, name)
	case !d.listed:
		seen := 0
		d.listed = true
		for p := range pairs(r.to.list(d.old, d.after), past{State: r.State}.list(d.live, d.after)) {
			if r.to.row(p.old) != p.new {
				d.names = append(d.names, string(p.name))
			}
			if seen += p.rows; seen >= looksAtOnce {
				d.after, d.listed = string(p.name), false
				break
			}
		}
		r.rows -= seen / looksPerRow
	default:
		if aside := r.names.child(d.live, asideName); aside != noSlot {
			r.dropLinksIn(aside)
			r.stamp(aside)
			r.discard(aside)
		}
		r.copyAttrs(r.to.row(d.old), d.live)
		r.stack = r.stack[:len(r.stack)-1]
	}
}

// survivor returns the slot of an inode of the snapshot, if it is still in the volume of dir, or has been made anew.
func (r *rollbackStep) survivor(old, dir slot) slot {
	id, remade := r.remade[old]
	if !remade {
		id = r.to.inode(old).id(old)
	}
	at := slot(id)
	if n := r.inodes.get(at); n.kind() != r.to.inode(old).kind() || n.id(at) != id || !r.names.within(at, rootSlot) ||
		r.inodes.volumeOf(n.parent) != r.inodes.volumeOf(dir) {
		return noSlot
	}
	return at
}

func (r *rollbackStep) restoreName(d *rollbackDir, name string) {
	entry := r.to.child(d.old, name)
	old, at := r.to.follow(entry), noSlot
	if old != noSlot {
		at = r.survivor(old, d.live)
	}
	there := r.names.child(d.live, name)
	if there != noSlot && r.names.follow(there) != at {
		r.setAside(there)
		there = noSlot
	}
	switch {
	case old == noSlot:
		return
	case at == noSlot:
		from := r.to.inode(old)
		n := r.newInode(from.kind(), from.mode(), from.owner)
		if from.kind() != File {
			n.size = from.size
		}
		if at = r.create(d.live, name, n); from.kind() == Symlink {
			r.inodes.targets[at] = r.inodes.targets[r.to.row(old)]
		}
		if entry != old {
			r.remade[old] = n.id(at)
		}
	case there != noSlot:
	case entry != old || r.names.isHidden(at):
		r.addLink(at, d.live, name)
		r.stamp(at)
	default:
		r.move(at, d.live, name)
	}
	switch kind := r.inodes.get(at).kind(); {
	case kind == File:
		r.restoreContents(old, at)
		r.copyAttrs(r.to.row(old), at)
	case kind != Directory:
		r.copyAttrs(r.to.row(old), at)
	case !r.inodes.isVolume(at) || r.to.Recursive:
		r.stack = append(r.stack, &rollbackDir{old: old, live: at})
	}
}

func (r *rollbackStep) setAside(entry slot) {
	at, dir := r.names.follow(entry), r.inodes.get(entry).parent
	if n := r.inodes.get(at); n.kind() != Directory && r.to.inode(at).id(at) != n.id(at) {
		r.dropEntry(entry)
		return
	}
	volume := r.inodes.volumeOf(dir)
	aside := r.names.child(volume, asideName)
	if aside == noSlot {
		aside = r.create(volume, asideName, r.newInode(Directory, 0, Owner{}))
	}
	r.move(entry, aside, strconv.FormatUint(r.ids.draw(1), 16))
}

func (r *rollbackStep) restoreContents(old, at slot) {
	from, n := *r.to.inode(old), r.inodes.get(at)
	want := slices.Collect(r.to.extentsFrom(old, 0))
	have := slices.Collect(r.extents.from(at, 0))
	if r.rows -= (len(want) + len(have)) / 16; n.size == from.size && n.layout() == from.layout() &&
		slices.Equal(want, have) {
		return
	}
	r.edit(at, func(n *inode) {
		rest := want
		for _, e := range have {
			for len(rest) > 0 && rest[0].Index < e.Index {
				rest = rest[1:]
			}
			if len(rest) == 0 || rest[0].Index != e.Index {
				r.extents.punch(at, Hole{e.Index, e.Index + 1})
			}
		}
		for _, e := range want {
			if r.extents.get(at, e.Index) != e.BlockRef {
				r.extents.set(at, e.Index, e.BlockRef)
			}
		}
		n.size, n.exponents, n.version = from.size, from.exponents, ident.Version(r.ids.draw(1))
	})
}
