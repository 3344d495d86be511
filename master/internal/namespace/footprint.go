package namespace

import (
	"slices"

	"github.com/flatdfs/flatdfs/internal/ident"
)

// Use is how a call bears on the leases of one inode.
type Use uint8

const (
	// Reads conflicts with write leases.
	Reads Use = iota
	// Changes conflicts with all leases.
	Changes
	// Unsettles has all leases recalled, and does not wait for that. It is for the directory of a file that gets a
	// pin, and so a lease of its own: the holders still take theirs to cover it. Waiting could deadlock, since each
	// holder pins its open files before it gives a lease back.
	Unsettles
	// Awaits waits for such recalls. It is for the directories of a file that has a lease of its own.
	Awaits
)

// Mark is one inode whose leases a call may conflict with.
type Mark struct {
	Inode ident.Inode
	Use   Use
}

// Footprint lists what a call would read and change if it ran now. It may list more, as for a call that will fail.
type Footprint struct {
	Marks []Mark
	// Trees stand for all that is below them.
	Trees []Mark
	view  View
}

// Reset empties it, for paths in a view.
func (f *Footprint) Reset(v View) {
	f.Marks, f.Trees, f.view = f.Marks[:0], f.Trees[:0], v
	f.view.footprint = f
}

func (f *Footprint) note(at slot, use Use) {
	if f != nil && at != noSlot {
		f.Marks = append(f.Marks, Mark{f.view.state.inodes.get(at).id(at), use})
	}
}

// Effect says what a call does at the end of a path. With none, it reads what is there.
type Effect uint8

const (
	// Follows a symbolic link.
	Follows Effect = 1 << iota
	// Creates the name if it is missing, and its parents.
	Creates
	// Edits what the name stands for.
	Edits
	// Unlinks takes the name away, or gives it to something else.
	Unlinks
	// ReadsTree and ChangesTree extend to all below a directory.
	ReadsTree
	ChangesTree
	// Pins a file.
	Pins
)

// Path adds a path that starts at the inode at, or else at the root.
func (f *Footprint) Path(at ident.Inode, path string, e Effect) {
	s := f.view.state
	p, err := f.view.resolve(at, path, following(e&Follows != 0), true)
	if err != nil {
		return
	}
	if e&Unlinks != 0 || e&Creates != 0 && p.at == noSlot {
		f.note(p.dir, Changes)
	}
	switch {
	case p.at == noSlot:
		return
	case e&Pins != 0:
		if !s.names.isHidden(p.at) {
			f.note(s.inodes.get(p.at).parent, Reads)
			f.note(s.inodes.get(p.at).parent, Unsettles)
		}
	case e&(Edits|Unlinks) != 0:
		f.inode(p.at, Changes)
	default:
		f.inode(p.at, Reads)
	}
	if id := s.inodes.get(p.at).id(p.at); e&ChangesTree != 0 && (s.names.dirs[p.at] != nil || s.inodes.isVolume(p.at)) {
		f.Trees = append(f.Trees, Mark{id, Changes})
	} else if e&ReadsTree != 0 && s.names.dirs[p.at] != nil {
		f.Trees = append(f.Trees, Mark{id, Reads})
	}
}

// inode adds whichever leases may cover an inode. A file keeps its own for a while after its last pin has gone.
func (f *Footprint) inode(at slot, use Use) {
	s := f.view.state
	f.note(at, use)
	if n := s.inodes.get(at); s.names.isHidden(at) {
		for _, row := range s.names.links[at].rows {
			f.note(s.inodes.get(row).parent, Awaits)
		}
	} else if n.kind() != Directory {
		f.note(n.parent, use)
	}
}

// Children adds the entries of a listing that may have leases of their own.
func (f *Footprint) Children(dir ident.Inode, after string, limit int) {
	p, err := f.view.byInode(dir)
	if err != nil {
		return
	}
	names := &f.view.state.names
	for entry := range names.childrenAfter(p.at, max(after, afterHidden)) {
		if limit--; limit < 0 {
			break
		}
		if at := names.follow(entry); !names.inodes.isVolume(at) || !f.view.state.restores(at, false) {
			f.note(at, Reads) // a volume that is being rolled back has no leases, and need not hold the listing up
		}
	}
}

// Snapshot adds the removal of one. Mounts may have leases on what is in it.
func (f *Footprint) Snapshot(at ident.Inode, path, name string) {
	v := f.view
	v.At = at
	if s, err := v.snapshotAt(path, name); err == nil {
		f.note(s.Volume, Reads)
		f.Trees = append(f.Trees, Mark{past{v.state, s}.number(s.Volume), Changes})
	}
}

// Within reports whether an inode is dir itself, or has a name below it. A snapshot counts as below its
// volume, and its parts as below its root.
func (s *State) Within(id, dir ident.Inode) bool {
	if id.InSnapshot() || dir.InSnapshot() {
		in, top := s.snapshots.byID[snapshotID(id>>32)], s.snapshots.byID[snapshotID(dir>>32)]
		if in == nil || !id.InSnapshot() {
			return false
		} else if dir.InSnapshot() {
			return top != nil && top.Position == in.Position
		}
		return s.names.within(in.Volume, slot(dir))
	}
	at := slot(id)
	if n := s.inodes.get(at); n.kind() == free || n.id(at) != id {
		return false
	}
	below := func(row slot) bool { return s.names.within(row, slot(dir)) }
	return below(at) || s.names.isHidden(at) && slices.ContainsFunc(s.names.links[at].rows, below)
}

// Cover returns the inode whose lease covers one that exists: its own, or that of its directory.
func (s *State) Cover(id ident.Inode) ident.Inode {
	if IsIndex(id) {
		return id
	} else if id.InSnapshot() {
		in, at := past{s, s.snapshots.byID[snapshotID(id>>32)]}, slot(id&^ident.SnapshotBit)
		if row := in.row(at); s.inodes.get(row).kind() == Directory || s.names.isHidden(row) {
			return id
		}
		return in.number(in.parent(at))
	}
	n := s.inodes.get(slot(id))
	if n.kind() == Directory || s.names.isHidden(slot(id)) {
		return id
	}
	return s.inodes.get(n.parent).id(n.parent)
}

// IsDirectory reports whether a directory has that number.
func (s *State) IsDirectory(id ident.Inode) bool {
	if id.InSnapshot() {
		p, volume := s.dotSnapshots().findInSnapshots(id)
		return volume != noSlot && s.in(p.in).inode(p.at).kind() == Directory
	}
	n := s.inodes.get(slot(id))
	return n.kind() == Directory && n.id(slot(id)) == id
}

// IsIndex reports whether an inode lists the snapshots of a volume. No lease covers that.
func IsIndex(id ident.Inode) bool { return id.InSnapshot() && id>>32&1 == 0 }

// Depth returns how deep an inode that exists lies.
func (s *State) Depth(id ident.Inode) int { return s.names.depth(slot(id)) }
