package namespace

import (
	"fmt"
	"iter"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// This file has the way into snapshots: the index, a directory that each volume with snapshots has and does not list.

var errReadOnly = fserr.New(syscall.EROFS, "a snapshot cannot be changed")

// tree says where a slot is meant. The zero value is the live tree.
type tree struct {
	snapshot *snapshot
	// isIndex makes the slot of a volume stand for its index.
	isIndex bool
}

func (t tree) isLive() bool { return t == tree{} }

func (s *State) in(t tree) past { return past{s, t.snapshot} }

// snapshotIndex resolves and lists what lies under the name .snapshots.
type snapshotIndex struct{ *State }

func (s *State) dotSnapshots() snapshotIndex { return snapshotIndex{s} }

// indexName yields to real entries, which any name may have.
func (s snapshotIndex) indexName(volume slot) string {
	name := wire.SnapshotsDirectory
	for s.names.child(volume, name) != noSlot {
		name += "~"
	}
	return name
}

func (s snapshotIndex) isIndexName(dir slot, name string) bool {
	return strings.HasPrefix(name, wire.SnapshotsDirectory) &&
		len(s.snapshots.byVolume[dir]) > 0 && name == s.indexName(dir)
}

// indexNumber has an even number where that of a snapshot's inode has the snapshot's ID.
func (s snapshotIndex) indexNumber(volume slot) ident.Inode {
	return s.inodes.get(volume).id(volume)&^(1<<32) | ident.SnapshotBit
}

// stepInSnapshots is nameIndex.step for a directory that is not in the live tree.
func (s snapshotIndex) stepInSnapshots(in tree, dir slot, name string) (tree, slot) {
	switch {
	case name == ".":
		return in, dir
	case in.isIndex && name == "..":
		return tree{}, dir
	case in.isIndex:
		if found := s.snapshots.named(dir, name); found != nil {
			return tree{snapshot: found}, dir
		}
		return in, noSlot
	case name == ".." && dir == in.snapshot.Volume:
		return tree{isIndex: true}, dir
	case name == "..":
		return in, s.in(in).parent(dir)
	default:
		return in, s.in(in).child(dir, name)
	}
}

// findInSnapshots takes a number that is not of the live tree. It also returns the volume, or noSlot for no such inode.
func (s snapshotIndex) findInSnapshots(id ident.Inode) (p place, volume slot) {
	p.at = slot(id &^ ident.SnapshotBit)
	if p.in.isIndex = id == s.indexNumber(p.at); p.in.isIndex && len(s.snapshots.byVolume[p.at]) > 0 {
		return p, p.at
	}
	p.in.snapshot = s.snapshots.byID[snapshotID(id>>32)]
	in := s.in(p.in)
	if in.snapshot == nil || in.Volume == noSlot || !in.has(p.at) || in.inode(p.at).kind() == hardLink {
		return p, noSlot
	}
	if !s.names.isHidden(in.row(p.at)) {
		p.entry = p.at
	}
	return p, in.Volume
}

// infoInSnapshots is State.info for what is not in the live tree.
func (s snapshotIndex) infoInSnapshots(p place) Info {
	if p.in.isIndex {
		all := s.snapshots.byVolume[p.at]
		newest := all[len(all)-1].Time
		return Info{
			Name: []byte(s.indexName(p.at)), Inode: s.indexNumber(p.at), Kind: Directory, Mode: 0o555,
			Times: Times{newest, newest, newest}, Links: uint32(2 + len(all)), Settled: s.Latest(),
			state: s.State, in: p.in, at: p.at,
		}
	}
	in := s.in(p.in)
	info := s.info(place{at: in.row(p.at), entry: in.row(p.entry)})
	info.Inode, info.Links, info.IsVolume = in.number(p.at), in.linkCount(p.at), false
	if info.in, info.at = p.in, p.at; info.Kind == File {
		info.StoredBytes = in.stored(p.at)
	}
	if in.Position == present {
		info.Settled = s.Latest()
		return info
	}
	if info.Settled = max(p.changedAt, in.changedAt); p.at == in.Volume {
		info.Name = []byte(in.Name)
	}
	return info
}

func (s snapshotIndex) snapshotRoots(volume slot, after string) iter.Seq[Info] {
	all := slices.SortedFunc(slices.Values(s.snapshots.byVolume[volume]), func(a, b *snapshot) int {
		return strings.Compare(a.Name, b.Name)
	})
	return func(yield func(Info) bool) {
		for _, each := range all {
			if each.Name > after && !yield(s.info(place{in: tree{snapshot: each}, at: volume})) {
				return
			}
		}
	}
}

// volumeSlot returns the innermost volume of an inode that exists, in the live tree or in a snapshot.
func (s snapshotIndex) volumeSlot(id ident.Inode) slot {
	if id.InSnapshot() {
		_, volume := s.findInSnapshots(id)
		return volume
	}
	return s.inodes.volumeOf(slot(id))
}

// pathOfKept returns one under which a kept row can be read. No index leads to the names that a file with several
// had, and one that was in the trash at the time had none. For those it returns the snapshot's path and a number.
func (s snapshotIndex) pathOfKept(kept slot) (_ string, ok bool) {
	row := s.history.rows[kept]
	in := past{s.State, s.snapshots.standing(row.Owner)}
	if in.snapshot == nil || in.row(row.Of) != kept {
		return "", false
	}
	// A part whose volume has been removed is read through the nearest one around it.
	for at, steps := row.Of, 0; in.Volume == noSlot && at != noSlot && steps <= maxDepth; steps++ {
		at = in.parent(at)
		if outer := s.snapshots.lastBefore(at, in.Position+1); outer != nil && outer.Position == in.Position {
			in.snapshot = outer
		}
	}
	if in.Volume == noSlot {
		return "", false
	}
	root := path.Join(s.names.path(in.Volume, rootSlot), s.indexName(in.Volume), in.Name)
	if s.names.isHidden(kept) || !in.has(row.Of) {
		return fmt.Sprintf("%s (inode %d)", root, in.number(row.Of)), true
	}
	return root + in.path(row.Of), true
}
