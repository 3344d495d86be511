package namespace

import (
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fserr"
)

// A removed tree's hard links are taken away at once, so that link counts and usage are right at once, if there
// are at most eagerLinks of them among eagerEntries entries. In a larger tree they go as Reap reaches them.
const (
	eagerLinks   = 4096
	eagerEntries = 250_000
)

// RemoveMode says what Remove accepts.
type RemoveMode int

const (
	// RemoveOne takes anything but a directory that has entries.
	RemoveOne RemoveMode = iota
	// RemoveTree takes anything.
	RemoveTree
	// RemoveDirectory acts as rmdir does, and RemoveFile as unlink.
	RemoveDirectory
	RemoveFile
)

// Remove takes a name away. A whole tree goes in one step, by moving it under a hidden directory.
func (c Change) Remove(path string, mode RemoveMode) error {
	p, err := c.view.existing(c.view.At, path, keepLink)
	switch isDir := c.inodes.get(p.at).kind() == Directory; {
	case err != nil:
		return err
	case isDir && mode == RemoveFile:
		return syscall.EISDIR
	case !isDir && mode == RemoveDirectory:
		return syscall.ENOTDIR
	case p.name == "":
		return fserr.New(syscall.EBUSY, "the root directory cannot be removed; name what is in it")
	case p.name == ".", p.name == ".." && mode == RemoveTree:
		return fserr.New(fserr.ErrInvalid, "a path that ends in %q cannot be removed", p.name)
	case p.name == "..":
		return syscall.ENOTEMPTY
	case !isDir:
		c.unlink(p.entry)
		c.touch(p.dir)
		return nil
	case c.inodes.isVolume(p.at):
		return errIsVolume
	case c.names.dirs[p.at] != nil && mode != RemoveTree:
		return syscall.ENOTEMPTY
	case c.names.below(p.at).volumes > 0:
		return fserr.New(syscall.EBUSY, "there is a volume inside it; remove that first, with: flatdfs volume rm")
	}
	if c.trashes().hasTrash(p.dir) {
		c.trashTree(p.at)
	} else {
		c.dropLinksIn(p.at)
		c.stamp(p.at) // for Reap
		c.discard(p.at)
	}
	c.touch(p.dir)
	return nil
}

var errIsVolume = fserr.New(syscall.EBUSY, "it is a volume; remove it with: flatdfs volume rm")

// fewLinksIn returns the hard links in a tree, unless they are too many to deal with at once.
func (s *State) fewLinksIn(dir slot) []slot {
	t, cost := s.names.below(dir), rowCost(s.names.depth(dir)+s.names.height(dir))
	if int(t.hardLinks)*cost > eagerLinks || t.entries() > eagerEntries {
		return nil
	}
	return s.names.hardLinksIn(dir)
}

func (e editor) dropLinksIn(dir slot) {
	for _, row := range e.fewLinksIn(dir) {
		// The row is gone already if it was the last name left of a file, which has taken its place.
		if e.inodes.get(row).kind() == hardLink && !e.history.isKept(row) {
			e.dropEntry(row)
		}
	}
}

// Reap frees about limit inodes of removed trees, and reports whether any are left.
// A large file counts for several, and so does one that lies very deep.
func (s *State) Reap(limit int) (more bool) {
	const bytesPerInode = 4 << 20
	var removedAt Time
	for at, depth := removedSlot, 0; limit > 0; {
		if child := s.names.lastChild(at); child != noSlot {
			if at == removedSlot {
				removedAt = s.inodes.times(child).Change
			}
			at, depth = child, depth+1
			continue
		}
		if at == removedSlot {
			break
		}
		parent, file := s.inodes.get(at).parent, s.names.follow(at)
		limit -= rowCost(depth) + int(s.extents.stored(file)/bytesPerInode)
		// A file that loses a link here has changed at the time of the removal, unless it has again since.
		e := editor{s, max(removedAt, s.inodes.times(file).Change)}
		if s.names.isHidden(at) { // its volume was removed, and it still has a name in another removed tree
			e.hide(at, rootSlot)
		} else {
			e.dropEntry(at)
		}
		at, depth = parent, depth-1
	}
	return s.HasRemovedTrees()
}

// HasRemovedTrees reports whether Reap has work.
func (s *State) HasRemovedTrees() bool { return s.names.dirs[removedSlot] != nil }
