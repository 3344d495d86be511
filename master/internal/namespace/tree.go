package namespace

import (
	"strings"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/layout"
)

// editor has the only ways in which the leader changes an inode. They keep the indexes and the totals up
// to date and note the change for the next record. They cannot fail, so an operation that makes all its
// checks first takes effect either completely or not at all.
type editor struct {
	*State
	now Time
}

// generationOf hashes a number from the counter. Its low 32 bits alone could repeat from one ID range to the next.
func generationOf(n uint64) uint32 { return uint32(n * 0x9e3779b97f4a7c15 >> 32) }

func (e editor) newInode(kind Kind, mode Mode, owner Owner) inode {
	n := inode{mtime: e.now, owner: owner, version: ident.Version(e.ids.draw(1))}
	n.generation = generationOf(uint64(n.version))
	n.set(kind, mode)
	n.setLayout(layout.ForSize(0))
	return n
}

func (e editor) checkRoom(inodes int) error {
	const limit = maxInodes - maxSessions*maxReservedPages*inodesPerPage
	if e.inodes.used+int64(inodes) > limit {
		return fserr.New(syscall.ENOSPC, "a cluster holds at most %d files and directories", int64(limit))
	}
	return nil
}

func (e editor) changed(at slot) {
	e.inodes.page(at).changedAt = e.log.seq
	e.log.pending.inodes = append(e.log.pending.inodes, at)
}

// setTimes leaves it to the caller to mark the inode as changed. Format 1 stores only the modification time.
func (e editor) setTimes(at slot, t Times) {
	if e.inodes.get(at).mtime = t.Modify; e.format >= format2 {
		x := e.inodes.extras(at)
		x.ctimeOffset, x.atimeOffset = t.Change-t.Modify, t.Access-t.Change
		e.inodes.setExtras(at, x)
	}
}

// touch is for a directory whose entries have changed. Unlike changed, it leaves the page's changedAt alone:
// paths through the directory resolve as before, so lookups below it need not wait for this to be durable.
func (e editor) touch(dir slot) {
	e.keep(dir)
	e.setTimes(dir, Times{Access: e.inodes.times(dir).Access, Modify: e.now, Change: e.now})
	e.log.pending.inodes = append(e.log.pending.inodes, dir)
}

// stamp sets an inode's change time.
func (e editor) stamp(at slot) { e.setAttrs(at, Attrs{}) }

// setAttrs also sets the change time.
func (e editor) setAttrs(at slot, a Attrs) {
	e.keep(at)
	n, t := e.inodes.get(at), e.inodes.times(at)
	if a.Mode != nil && n.kind() != Symlink {
		n.set(n.kind(), *a.Mode)
	}
	assign(&n.owner, a.Owner)
	assign(&n.owner.UID, a.UID)
	assign(&n.owner.GID, a.GID)
	assign(&t.Modify, a.ModTime)
	assign(&t.Access, a.AccessTime)
	t.Change = e.now
	assign(&t.Change, a.ChangeTime)
	e.setTimes(at, t)
	if a.Digest != nil {
		e.setDigest(at, *a.Digest)
	}
	if a.Xattrs != nil {
		e.setXattrs(at, e.xattrs.intern(*a.Xattrs))
	}
	e.changed(at)
}

// copyAttrs gives an inode all those of another row but the change time.
func (e editor) copyAttrs(from, at slot) {
	n, t, x := *e.inodes.get(from), e.inodes.times(from), e.inodes.extras(from)
	e.setAttrs(at, Attrs{
		Mode: new(n.mode()), Owner: &n.owner, ModTime: &t.Modify, AccessTime: &t.Access, Digest: &x.digest,
	})
	e.setXattrs(at, x.xattrs)
}

func assign[T any](field, value *T) {
	if value != nil {
		*field = *value
	}
}

func (e editor) setXattrs(at slot, id xattrID) {
	x := e.inodes.extras(at)
	e.xattrs.ref(id, +1)
	e.xattrs.release(x.xattrs)
	x.xattrs = id
	e.inodes.setExtras(at, x)
}

func (e editor) create(parent slot, name string, n inode) slot {
	e.keep(parent) // first, since that takes slots too
	return e.createIn(e.inodes.freeSlot(), parent, name, n)
}

func (e editor) createIn(at, parent slot, name string, n inode) slot {
	e.keep(parent)
	n.parent = parent
	e.inodes.put(at, n, []byte(name))
	e.names.link(at)
	e.count(at, +1)
	e.changed(at)
	return at
}

// edit is for a change to anything that the totals count: the kind, the size, the extents, or being a volume.
func (e editor) edit(at slot, change func(*inode)) {
	e.keep(at)
	before := e.names.weight(at)
	e.count(at, -1)
	change(e.inodes.get(at))
	e.count(at, +1)
	e.names.charge(e.inodes.get(at).parent, e.names.weight(at).plus(before, -1))
	e.changed(at)
}

func (e editor) move(at, parent slot, name string) {
	e.keep(at)
	e.keep(e.inodes.get(at).parent)
	e.keep(parent)
	// A finished file often just loses a suffix, and then neither the listing nor any total changes.
	n := e.inodes.get(at)
	countsAlike := parent != draftsSlot && !e.names.isHidden(at) && !strings.HasPrefix(name, hiddenPrefix)
	if n.parent == parent && countsAlike && e.names.dirs[parent].keepsPlace(&e.inodes, at, name) {
		e.names.lookup.remove(&e.inodes, at)
		e.inodes.put(at, *n, []byte(name))
		e.names.lookup.add(&e.inodes, at)
		e.changed(at)
		return
	}
	e.names.unlink(at)
	e.attach(at, parent, name)
}

// attach gives an inode that has been kept and unlinked its new place.
func (e editor) attach(at, parent slot, name string) {
	n := *e.inodes.get(at)
	n.parent = parent
	e.inodes.put(at, n, []byte(name))
	e.names.link(at)
	e.changed(at)
}

// destroy frees an inode that has no children, and its blocks.
func (e editor) destroy(at slot) {
	e.keep(at)
	e.keep(e.inodes.get(at).parent)
	e.names.unlink(at)
	e.count(at, -1)
	e.extents.truncate(at, 0)
	e.history.flag(e.history.last(at), ended)
	e.release(at)
	e.changed(at)
}

// release frees a slot whose row is in no index, and has no blocks.
func (s *State) release(at slot) {
	s.xattrs.release(s.inodes.extras(at).xattrs)
	s.inodes.setExtras(at, extras{})
	delete(s.inodes.targets, at)
	delete(s.inodes.volumes, at)
	s.inodes.put(at, inode{}, nil)
}

// discard drops an entry at once or, if it has children, leaves the whole tree to Reap.
func (e editor) discard(at slot) {
	if e.names.dirs[at] == nil {
		e.dropEntry(at)
	} else {
		e.move(at, removedSlot, removedName(at, e.lastToSee(at)))
	}
}
