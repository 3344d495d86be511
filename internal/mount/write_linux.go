package mount

import (
	"errors"
	"slices"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/layout"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// atEnd is the offset of an append, which only the file's present size decides.
const atEnd = -1

func (c *call) write(h *handle, offset int64, data []byte, dropSetID bool) error {
	at := func(n *node) (int64, int64) {
		if offset == atEnd {
			return n.size, int64(len(data))
		}
		return offset, int64(len(data))
	}
	return c.edit(edit{
		inode: h.inode, via: h, window: at, detach: func() { data = slices.Clone(data) },
		apply: func(n *node, old oldBlocks, now int64) error {
			start, length := at(n)
			if start > layout.MaxFileSize-length || n.layout.Count(start+length) > wire.MaxExtentIndex {
				return syscall.EFBIG
			}
			n.write(start, data, old)
			n.dropPrivileges(dropSetID)
			n.mtime = now
			return nil
		},
	})
}

// newAttrs has the attributes to set. Those that are nil stay.
type newAttrs struct {
	mode, uid, gid     *uint32
	size, atime, mtime *int64
	dropSetID          bool
	// mustOwn is a user who may drop set-ID bits only as the file's owner.
	mustOwn *uint32
}

func assign[T any](field, value *T) {
	if value != nil {
		*field = *value
	}
}

func noBytes(*node) (offset, length int64) { return 0, 0 }

func (c *call) setAttrs(id ident.Inode, via *handle, a newAttrs) error {
	e := edit{inode: id, via: via, apply: func(n *node, _ oldBlocks, now int64) error {
		if a.mustOwn != nil && *a.mustOwn != n.uid && n.setIDBits() != 0 {
			return syscall.EPERM
		}
		if a.size != nil {
			n.truncate(*a.size)
			n.mtime = now
		}
		if !n.isDir() && (a.size != nil || a.dropSetID || a.uid != nil || a.gid != nil) {
			n.dropPrivileges(a.dropSetID)
		}
		if a.mode != nil {
			n.mode = n.kind() | *a.mode&permissionBits
		}
		assign(&n.uid, a.uid)
		assign(&n.gid, a.gid)
		assign(&n.atime, a.atime)
		assign(&n.mtime, a.mtime)
		return nil
	}}
	if a.size != nil {
		if e.window = noBytes; *a.size > layout.MaxFileSize {
			return syscall.EFBIG
		}
	}
	return c.edit(e)
}

// allocate is fallocate. Blocks are never overwritten, so no space can be set aside for later writes.
func (c *call) allocate(h *handle, offset, length int64, zero, keepSize bool) error {
	if !keepSize && offset > layout.MaxFileSize-length {
		return syscall.EFBIG
	}
	inFile := func(n *node) (int64, int64) {
		if !zero {
			return 0, 0
		}
		return offset, max(min(length, n.size-offset), 0)
	}
	return c.edit(edit{inode: h.inode, via: h, window: inFile, apply: func(n *node, old oldBlocks, now int64) error {
		start, count := inFile(n)
		if n.punch(start, count, old); !keepSize && offset+length > n.size {
			n.truncate(offset + length)
		}
		if n.edited || zero {
			n.mtime = now
		}
		return nil
	}})
}

// minClone is from how many bytes on a clone, which waits for the master, is quicker than a copy.
const minClone = 256 << 10

// clone adds bytes of one file to the end of another, at the same offset, by sharing their blocks. It returns how
// many, or errors.ErrUnsupported if the files do not line up, upon which the kernel copies them.
func (c *call) clone(from ident.Inode, via *handle, offset, length int64) (int64, error) {
	to := via.inode
	source, err := c.node(from)
	switch {
	case err != nil:
		return 0, err
	case offset >= source.size:
		return 0, nil
	case offset == 0 && min(length, source.size) < minClone || from == to:
		return 0, errors.ErrUnsupported
	}
	var count int64
	err = c.directly(reach{inodes: []ident.Inode{from, to}}, func(c *call, t *tenure) (err error) {
		if err = via.check(); err == nil {
			count, err = c.share(t, from, to, offset, length)
		}
		return err
	})
	if errors.Is(err, fserr.ErrConflict) {
		return 0, errors.ErrUnsupported
	} else if err != nil {
		return 0, err
	}
	return count, nil
}

func (c *call) share(t *tenure, from, to ident.Inode, offset, length int64) (int64, error) {
	source, err := c.lookUp(from, noLease)
	if err != nil {
		return 0, err
	}
	target, err := c.lookUp(to, noLease)
	if err != nil {
		return 0, err
	}
	l := source.layout
	first := l.At(offset)
	end := min(offset+length, source.size, l.Extent(first.Index+wire.MaxSharedExtents).Offset)
	if end < source.size { // so that the next call starts at an extent again
		end = l.At(end).Offset
	}
	if target.size != offset || first.Offset != offset || end <= offset || offset > 0 && target.layout != l ||
		target.mode&(syscall.S_ISUID|syscall.S_ISGID) != 0 {
		return 0, errors.ErrUnsupported
	}
	_, err = c.send(t, &wire.Request{Op: &wire.Request_Commit{Commit: &wire.Commit{
		Inode: uint64(to), IfVersion: uint64(target.version), Keep: offset, Size: end,
		Low: uint32(l.Low), High: uint32(l.High),
		Share: &wire.Share{
			Inode: uint64(from), Version: uint64(source.version),
			First: int64(first.Index), Count: wire.MaxSharedExtents,
		},
	}}})
	return end - offset, staleIfGone(err)
}
