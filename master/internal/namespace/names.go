package namespace

import (
	"strconv"
	"strings"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fserr"
)

// Attrs holds the attributes to set; nil ones are left alone.
type Attrs struct {
	Mode    *Mode
	ModTime *Time
	Owner   *Owner
}

func (a Attrs) applyTo(n *inode) {
	if a.Mode != nil && n.kind() != Symlink {
		n.set(n.kind(), *a.Mode)
	}
	if a.ModTime != nil {
		n.mtime = *a.ModTime
	}
	if a.Owner != nil {
		n.owner = *a.Owner
	}
}

// Change is one call of a session that changes the state. Each of its methods
// checks as POSIX does, and changes nothing if it fails.
type Change struct {
	*State
	session *Session
	now     Time
}

// makeParents creates the missing directories on the way to p, and returns the innermost directory.
func (c Change) makeParents(p place, mode Mode) slot {
	c.touch(p.dir, c.now)
	for _, name := range p.missing {
		p.dir = c.create(p.dir, name, c.newInode(Directory, mode, c.session.Owner, c.now))
	}
	return p.dir
}

// Mkdir creates a directory. With parents it acts like mkdir -p.
func (c Change) Mkdir(path string, parents bool, attrs Attrs) error {
	p, err := c.names.resolve(path, keepLink, parents)
	if err != nil {
		return err
	}
	if p.at != noSlot {
		if info, err := c.Lookup(path, true); parents && err == nil && info.Kind == Directory {
			return nil
		}
		return syscall.EEXIST
	}
	if err := c.checkRoom(len(p.missing) + 1); err != nil {
		return err
	}
	n := c.newInode(Directory, defaultDirMode, c.session.Owner, c.now)
	attrs.applyTo(&n)
	c.create(c.makeParents(p, n.mode()), p.name, n)
	return nil
}

// Symlink creates a symbolic link.
func (c Change) Symlink(target, path string, attrs Attrs) error {
	if err := fserr.CheckPath(target); err != nil {
		return err
	}
	p, err := c.names.resolve(path, keepLink, false)
	switch {
	case err != nil:
		return err
	case p.at != noSlot:
		return syscall.EEXIST
	case p.slash:
		return syscall.ENOENT
	}
	if err := c.checkRoom(1); err != nil {
		return err
	}
	n := c.newInode(Symlink, symlinkMode, c.session.Owner, c.now)
	n.size = int64(len(target))
	attrs.applyTo(&n)
	c.inodes.targets[c.create(c.makeParents(p, 0), p.name, n)] = strings.Clone(target)
	return nil
}

// SetAttr changes the attributes of what a path leads to.
func (c Change) SetAttr(path string, attrs Attrs) error {
	p, err := c.names.existing(path, followLink)
	if err == nil {
		c.edit(p.at, attrs.applyTo)
	}
	return err
}

// Rename moves an entry, with all below it, and replaces what had the new name.
func (c Change) Rename(fromPath, toPath string) error {
	from, err := c.names.resolve(fromPath, keepLink, false)
	if err != nil {
		return err
	}
	to, err := c.names.resolve(toPath, keepLink, false)
	isDir := func(at slot) bool { return c.inodes.get(at).kind() == Directory }
	switch {
	case err != nil:
		return err
	case !from.isEntry() || !to.isEntry():
		return syscall.EBUSY
	case from.at == noSlot:
		return syscall.ENOENT
	case !isDir(from.at) && (from.slash || to.slash):
		return syscall.ENOTDIR
	case c.names.within(to.dir, from.at):
		return fserr.New(fserr.ErrInvalid, "a directory cannot be moved into itself")
	case to.at == from.at:
		return nil
	case to.at == noSlot:
	case c.names.within(from.dir, to.at):
		return syscall.ENOTEMPTY
	case isDir(from.at) && !isDir(to.at):
		return syscall.ENOTDIR
	case !isDir(from.at) && isDir(to.at):
		return syscall.EISDIR
	case c.names.dirs[to.at] != nil:
		return syscall.ENOTEMPTY
	default:
		c.destroy(to.at)
	}
	c.move(from.at, to.dir, to.name)
	c.touch(from.dir, c.now)
	c.touch(to.dir, c.now)
	return nil
}

// Remove removes a file, a link or an empty directory. With recursive it also removes a whole tree, by moving
// it under a hidden directory in one step. Reap frees its inodes later.
func (c Change) Remove(path string, recursive bool) error {
	p, err := c.names.existing(path, keepLink)
	switch {
	case err != nil:
		return err
	case p.name == "":
		return fserr.New(syscall.EBUSY, "the root directory cannot be removed; name what is in it")
	case p.name == ".", p.name == ".." && recursive:
		return fserr.New(fserr.ErrInvalid, "a path that ends in %q cannot be removed", p.name)
	case p.name == "..", c.names.dirs[p.at] != nil && !recursive:
		return syscall.ENOTEMPTY
	case c.names.dirs[p.at] != nil:
		c.move(p.at, removedSlot, strconv.FormatUint(uint64(p.at), 16))
	default:
		c.destroy(p.at)
	}
	c.touch(p.dir, c.now)
	return nil
}

// Reap frees up to limit inodes of removed trees, and reports whether any are left.
func (s *State) Reap(limit int) (more bool) {
	for at := removedSlot; limit > 0; {
		if child := s.names.lastChild(at); child != noSlot {
			at = child
			continue
		}
		if at == removedSlot {
			break
		}
		parent := s.inodes.get(at).parent
		s.destroy(at)
		at, limit = parent, limit-1
	}
	return s.HasRemovedTrees()
}

// HasRemovedTrees reports whether Reap has work.
func (s *State) HasRemovedTrees() bool { return s.names.dirs[removedSlot] != nil }
