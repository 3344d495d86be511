package namespace

import (
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fserr"
)

// RenameMode says what becomes of an entry that has the new name.
type RenameMode int

const (
	// RenameReplace removes it.
	RenameReplace RenameMode = iota
	// RenameNoReplace fails.
	RenameNoReplace
	// RenameExchange gives it the old name. There must be one.
	RenameExchange
)

var errIntoItself = fserr.New(fserr.ErrInvalid, "a directory cannot be moved into itself")

// Rename moves an entry, with all below it. It makes its checks in the order in which Linux does.
func (c Change) Rename(fromPath, toPath string, mode RenameMode) error {
	from, err := c.view.resolve(c.view.At, fromPath, keepLink, false)
	if err != nil {
		return err
	}
	to, err := c.view.resolve(c.view.ToAt, toPath, keepLink, false)
	isDir := func(at slot) bool { return c.inodes.get(at).kind() == Directory }
	switch {
	case err != nil:
		return err
	case from.isEntry() && !to.isEntry() && mode == RenameNoReplace:
		return syscall.EEXIST
	case !from.isEntry() || !to.isEntry():
		return syscall.EBUSY
	case c.inodes.volumeOf(from.dir) != c.inodes.volumeOf(to.dir):
		return errCrossVolume
	case from.at == noSlot, to.at == noSlot && mode == RenameExchange:
		return syscall.ENOENT
	case to.at != noSlot && mode == RenameNoReplace:
		return syscall.EEXIST
	case mode == RenameExchange:
		return c.exchange(from, to)
	case !isDir(from.at) && (from.slash || to.slash):
		return syscall.ENOTDIR
	case c.names.within(to.dir, from.at):
		return errIntoItself
	case to.at == from.at:
		return nil
	case c.names.checkMove(from, to) != nil:
		return errTooDeep
	case to.at == noSlot:
	case c.names.within(from.dir, to.at):
		return syscall.ENOTEMPTY
	case isDir(from.at) && !isDir(to.at):
		return syscall.ENOTDIR
	case !isDir(from.at) && isDir(to.at):
		return syscall.EISDIR
	case c.inodes.isVolume(to.at):
		return errIsVolume
	case c.names.dirs[to.at] != nil:
		return syscall.ENOTEMPTY
	default:
		c.unlink(to.entry)
	}
	c.move(from.entry, to.dir, to.name)
	c.stamp(from.at)
	c.touch(from.dir)
	c.touch(to.dir)
	return nil
}

func (c Change) exchange(a, b place) error {
	needsDir := func(p place) bool { return p.slash && c.inodes.get(p.at).kind() != Directory }
	switch {
	case needsDir(a) || needsDir(b):
		return syscall.ENOTDIR
	case c.names.within(b.dir, a.at) || c.names.within(a.dir, b.at):
		return errIntoItself
	case a.at == b.at:
		return nil
	case c.names.checkMove(a, b) != nil || c.names.checkMove(b, a) != nil:
		return errTooDeep
	}
	for _, at := range []slot{a.entry, a.dir, b.entry, b.dir} {
		c.keep(at)
	}
	c.names.unlink(a.entry)
	c.names.unlink(b.entry)
	c.attach(a.entry, b.dir, b.name)
	c.attach(b.entry, a.dir, a.name)
	for _, p := range []place{a, b} {
		c.stamp(p.at)
		c.touch(p.dir)
	}
	return nil
}
