package namespace

import (
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/layout"
)

// The functions in this file are the only ways in which the leader changes an inode. They keep the indexes up
// to date and note the change for the next record. They cannot fail, so an operation that makes all its
// checks first takes effect either completely or not at all.

func (s *State) newInode(kind Kind, mode Mode, owner Owner, now Time) inode {
	n := inode{mtime: now, owner: owner, version: ident.Version(s.ids.draw(1))}
	// Derive the generation from a hash of the version. Its low 32 bits alone could repeat from one ID range
	// to the next.
	n.generation = uint32(uint64(n.version) * 0x9e3779b97f4a7c15 >> 32)
	n.set(kind, mode)
	n.setLayout(layout.ForSize(0))
	return n
}

func (s *State) checkRoom(inodes int) error {
	if s.inodes.used+int64(inodes) > maxInodes {
		return fserr.New(syscall.ENOSPC, "a cluster holds at most %d files and directories", int64(maxInodes))
	}
	return nil
}

func (s *State) changed(at slot) {
	s.inodes.page(at).changedAt = s.log.seq
	s.log.pending.inodes = append(s.log.pending.inodes, at)
}

// touch sets a directory's mtime. Unlike changed, it leaves the page's changedAt alone: paths through the
// directory resolve as before, so lookups below it need not wait for this change to be durable.
func (s *State) touch(dir slot, now Time) {
	s.inodes.get(dir).mtime = now
	s.log.pending.inodes = append(s.log.pending.inodes, dir)
}

func (s *State) create(parent slot, name string, n inode) slot {
	at := s.inodes.freeSlot()
	n.parent = parent
	s.inodes.put(at, n, []byte(name))
	s.names.link(at)
	s.count(at, +1)
	s.changed(at)
	return at
}

func (s *State) edit(at slot, change func(*inode)) {
	s.count(at, -1)
	change(s.inodes.get(at))
	s.count(at, +1)
	s.changed(at)
}

func (s *State) move(at, parent slot, name string) {
	s.names.unlink(at)
	n := *s.inodes.get(at)
	n.parent = parent
	s.inodes.put(at, n, []byte(name))
	s.names.link(at)
	s.changed(at)
}

// destroy frees an inode that has no children, and its blocks.
func (s *State) destroy(at slot) {
	s.extents.truncate(at, 0)
	s.count(at, -1)
	s.names.unlink(at)
	delete(s.inodes.targets, at)
	s.inodes.put(at, inode{}, nil)
	s.changed(at)
}
