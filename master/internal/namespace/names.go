package namespace

import (
	"cmp"
	"strings"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/xattr"
)

// Attrs holds the attributes to set; nil ones are left alone.
type Attrs struct {
	Mode                *Mode
	ModTime, AccessTime *Time
	ChangeTime          *Time // in place of the present
	Owner               *Owner
	UID, GID            *uint32
	Xattrs              *xattr.Set // replaces them all
	Digest              *Digest
}

// Change is one call of a session that changes the state. Each of its methods
// checks as POSIX does, and changes nothing if it fails.
type Change struct {
	editor
	view    View
	session *Session
	// reserved, if not zero, is the number for the inode that the call creates.
	reserved ident.Inode
	leased   bool
	// leaderTime differs from now if a mount has dated the change.
	leaderTime Time
}

// makeParents creates the missing directories on the way to p, and returns the innermost directory.
func (c Change) makeParents(p place, mode Mode) slot {
	c.touch(p.dir)
	for _, name := range p.missing {
		p.dir = c.create(p.dir, name, c.newInode(Directory, mode, c.session.Owner))
		if c.view.Bucket != "" {
			c.setDigest(p.dir, implied)
		}
	}
	return p.dir
}

// add creates what the call is about, with its missing parents.
func (c Change) add(p place, n inode, parents Mode) slot {
	dir := c.makeParents(p, parents)
	if c.reserved == 0 {
		return c.create(dir, p.name, n)
	}
	n.generation = uint32(c.reserved >> 32)
	return c.createIn(slot(c.reserved), dir, p.name, n)
}

func (c Change) outcome(at slot) Outcome {
	n := c.inodes.get(at)
	return Outcome{Inode: n.id(at), Version: n.version}
}

// Mkdir creates a directory. With parents it acts like mkdir -p.
func (c Change) Mkdir(path string, parents bool, attrs Attrs) (Outcome, error) {
	p, err := c.view.resolve(c.view.At, path, keepLink, parents)
	if err != nil {
		return Outcome{}, err
	}
	if p.at != noSlot {
		dir, err := c.view.existing(c.view.At, path, followLink)
		if parents && c.reserved == 0 && err == nil && c.inodes.get(dir.at).kind() == Directory {
			if attrs.Digest != nil { // a key for the directory itself
				c.setAttrs(dir.at, attrs)
			}
			return c.outcome(dir.at), nil
		}
		return Outcome{}, syscall.EEXIST
	}
	if err := c.admitDirectory(p); err != nil {
		return Outcome{}, err
	}
	mode := Mode(defaultDirMode)
	assign(&mode, attrs.Mode)
	at := c.add(p, c.newInode(Directory, mode, c.session.Owner), mode)
	c.setAttrs(at, attrs)
	return c.outcome(at), nil
}

func (c Change) admitDirectory(p place) error {
	return cmp.Or(c.names.checkDepth(p, 1), c.admit(p.dir, int64(len(p.missing)+1), 0))
}

// Symlink creates a symbolic link.
func (c Change) Symlink(target, path string, attrs Attrs) (Outcome, error) {
	if err := fserr.CheckPath(target); err != nil {
		return Outcome{}, err
	}
	at, err := c.addLeaf(path, Symlink, symlinkMode, int64(len(target)), attrs)
	if err != nil {
		return Outcome{}, err
	}
	c.inodes.targets[at] = strings.Clone(target)
	return c.outcome(at), nil
}

// Device is the number of a device node.
type Device struct{ Major, Minor uint32 }

// These are the widths that Linux has.
const majorBits, minorBits = 12, 20

// Mknod creates a FIFO, a socket or a device node. Only a device node keeps the number.
func (c Change) Mknod(path string, kind Kind, device Device, attrs Attrs) (Outcome, error) {
	switch {
	case kind == FIFO || kind == Socket:
		device = Device{}
	case kind != CharDevice && kind != BlockDevice:
		return Outcome{}, fserr.New(fserr.ErrInvalid, "the type must be that of a FIFO, a socket or a device")
	case device.Major >= 1<<majorBits || device.Minor >= 1<<minorBits:
		return Outcome{}, fserr.New(fserr.ErrInvalid,
			"a major number must be below %d, and a minor one below %d", 1<<majorBits, 1<<minorBits)
	}
	at, err := c.addLeaf(path, kind, defaultFileMode, int64(device.Major<<minorBits|device.Minor), attrs)
	if err != nil {
		return Outcome{}, err
	}
	return c.outcome(at), nil
}

func (c Change) addLeaf(path string, kind Kind, mode Mode, size int64, attrs Attrs) (slot, error) {
	p, err := c.view.vacant(c.view.At, path)
	if err == nil {
		err = c.admit(p.dir, 1, 0)
	}
	if err != nil {
		return noSlot, err
	}
	n := c.newInode(kind, mode, c.session.Owner)
	n.size = size
	at := c.add(p, n, 0)
	c.setAttrs(at, attrs)
	return at, nil
}

// SetAttr changes the attributes of what a path names or, with follow, leads to.
func (c Change) SetAttr(path string, follow bool, attrs Attrs) error {
	p, err := c.view.existing(c.view.At, path, following(follow))
	if err == nil {
		c.setAttrs(p.at, attrs)
	}
	return err
}
