package mount

import (
	"errors"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

func (m *Mount) nameIn(nodeID uint64, name string) (dirName, error) {
	if len(name) > wire.MaxNameLength {
		return dirName{}, syscall.ENAMETOOLONG
	}
	return dirName{m.inodeOf(nodeID), name}, nil
}

// serveName is serve for a request about a name in a directory.
func (s *server) serveName(
	kind string, sig <-chan struct{}, in *fuse.InHeader, name string, do func(*call, dirName) error,
) fuse.Status {
	return s.serve(kind, sig, in, func(c *call) error {
		at, err := c.nameIn(in.NodeId, name)
		if err != nil {
			return err
		}
		return do(c, at)
	})
}

func (s *server) Lookup(sig <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	return s.serveName("lookup", sig, in, name, func(c *call, at dirName) error {
		n, err := c.child(at)
		if err == nil {
			c.fillEntry(at, n, out)
		}
		return err
	})
}

func newInode(in *fuse.InHeader, mode uint32) *node {
	return &node{attrs: attrs{mode: mode, uid: in.Uid, gid: in.Gid}}
}

// createOnce returns n, or else what an earlier process has created for this request.
func (c *call) createOnce(at dirName, n *node) (*node, error) {
	made, err := c.once(func() (ident.Inode, error) {
		err := c.create(at, n)
		return n.inode, err
	})
	if err == nil && made != n.inode {
		return c.node(made)
	}
	return n, err
}

func (s *server) make(
	kind string, sig <-chan struct{}, in *fuse.InHeader, name string, n *node, out *fuse.EntryOut,
) fuse.Status {
	return s.serveName(kind, sig, in, name, func(c *call, at dirName) error {
		n, err := c.createOnce(at, n)
		if err == nil {
			c.fillEntry(at, n, out)
		}
		return err
	})
}

func (s *server) Mknod(sig <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	n := newInode(&in.InHeader, in.Mode)
	if n.kind() == syscall.S_IFCHR || n.kind() == syscall.S_IFBLK {
		n.device = in.Rdev
	}
	return s.make("mknod", sig, &in.InHeader, name, n, out)
}

func (s *server) Mkdir(sig <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return s.make("mkdir", sig, &in.InHeader, name, newInode(&in.InHeader, syscall.S_IFDIR|in.Mode&permissionBits), out)
}

func (s *server) Symlink(sig <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	n := newInode(in, syscall.S_IFLNK|0o777)
	n.target = target
	return s.make("symlink", sig, in, name, n, out)
}

func (s *server) Create(sig <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	return s.serveName("create", sig, &in.InHeader, name, func(c *call, at dirName) error {
		for {
			n, err := c.createOnce(at, newInode(&in.InHeader, syscall.S_IFREG|in.Mode&permissionBits))
			created := err == nil
			if errors.Is(err, syscall.EEXIST) && in.Flags&syscall.O_EXCL == 0 {
				if n, err = c.takeOver(at, in); n == nil && err == nil {
					continue
				}
			}
			if err == nil {
				err = c.openFor(n.inode, in.Flags, &out.OpenOut)
			}
			if errors.Is(err, syscall.ESTALE) && created && in.Flags&syscall.O_EXCL == 0 {
				c.request &^= resentBit
				continue // another client has removed it at once
			}
			if err == nil {
				c.fillEntry(at, n, &out.EntryOut)
			}
			return err
		}
	})
}

// takeOver is for a file that another client has created since the kernel found its name absent. The kernel
// neither checks permissions nor truncates after a creation. If there is any doubt, ESTALE has it start again.
func (c *call) takeOver(at dirName, in *fuse.CreateIn) (*node, error) {
	n, err := c.child(at)
	if n == nil {
		return nil, err
	}
	const readWrite = 0o6
	allowed := in.Uid == 0 || n.uid == in.Uid && n.mode>>6&readWrite == readWrite || n.mode&0o666 == 0o666
	if !n.isFile() || !allowed {
		return nil, syscall.ESTALE
	}
	if in.Flags&syscall.O_TRUNC != 0 {
		if err = c.setAttrs(n.inode, nil, newAttrs{size: new(int64), dropSetID: in.Uid != 0}); err == nil {
			n, err = c.node(n.inode)
		}
	}
	return n, err
}

func (s *server) Link(sig <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	return s.serveName("link", sig, &in.InHeader, name, func(c *call, at dirName) error {
		var n *node
		err := c.justOnce(func() (err error) {
			n, err = c.link(c.inodeOf(in.Oldnodeid), at)
			return err
		})
		if err == nil && n == nil {
			n, err = c.node(c.inodeOf(in.Oldnodeid))
		}
		if err == nil {
			c.fillEntry(at, n, out)
		}
		return err
	})
}

func (s *server) Unlink(sig <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return s.serveName("unlink", sig, in, name, func(c *call, at dirName) error {
		return c.justOnce(func() error { return c.remove(at, false) })
	})
}

func (s *server) Rmdir(sig <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return s.serveName("rmdir", sig, in, name, func(c *call, at dirName) error {
		return c.justOnce(func() error { return c.remove(at, true) })
	})
}

func (s *server) Rename(sig <-chan struct{}, in *fuse.RenameIn, name, newName string) fuse.Status {
	return s.serveName("rename", sig, &in.InHeader, name, func(c *call, from dirName) error {
		to, err := c.nameIn(in.Newdir, newName)
		if err != nil {
			return err
		}
		if in.Flags&^(unix.RENAME_NOREPLACE|unix.RENAME_EXCHANGE) != 0 {
			return syscall.EINVAL
		}
		return c.justOnce(func() error {
			return c.rename(from, to, &wire.Rename{
				NoReplace: in.Flags&unix.RENAME_NOREPLACE != 0, Exchange: in.Flags&unix.RENAME_EXCHANGE != 0,
			})
		})
	})
}

func (s *server) OpenDir(sig <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return s.serve("opendir", sig, &in.InHeader, func(c *call) error {
		out.Fh = uint64(c.openDir(c.inodeOf(in.NodeId)))
		c.noteDir(handleID(out.Fh), 0, nil)
		return nil
	})
}

func (s *server) ReleaseDir(in *fuse.ReleaseIn) {
	s.serve("releasedir", nil, &in.InHeader, func(c *call) error {
		delete(c.handles.dirs, handleID(in.Fh))
		c.noteDir(handleID(in.Fh), 0, nil)
		return nil
	})
}

func (s *server) ReadDir(sig <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return s.readDir(sig, in, func(_ *call, _ dirName, e fuse.DirEntry) bool { return out.AddDirEntry(e) })
}

// ReadDirPlus adds the attributes of the entries that are cached. The kernel looks the others up if it needs them.
func (s *server) ReadDirPlus(sig <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return s.readDir(sig, in, func(c *call, at dirName, e fuse.DirEntry) bool {
		plus := out.AddDirLookupEntry(e)
		if plus == nil {
			return false
		}
		*plus = fuse.EntryOut{}
		if l := c.tenure.leases[at.dir]; l != nil && !c.tenure.ended {
			if n := c.tenure.nodes[l.names.entries[at.name].inode]; n != nil && uint64(n.inode) == e.Ino {
				c.fillEntry(at, n.seenAs(at), plus)
			}
		}
		return true
	})
}

func (s *server) readDir(
	sig <-chan struct{}, in *fuse.ReadIn, add func(*call, dirName, fuse.DirEntry) bool,
) fuse.Status {
	return s.serve("readdir", sig, &in.InHeader, func(c *call) error {
		h := c.handles.dirs[handleID(in.Fh)]
		if h == nil {
			return syscall.EBADF
		}
		entries, err := c.readDir(h, in.Offset)
		for i, e := range entries {
			next := fuse.DirEntry{Name: e.name, Mode: e.kind, Ino: uint64(e.inode), Off: in.Offset + uint64(i) + 1}
			if !add(c, dirName{h.inode, e.name}, next) {
				entries = entries[:i]
				break
			}
		}
		if len(entries) > 0 {
			c.noteDir(handleID(in.Fh), in.Offset, entries)
		}
		return err
	})
}

func (s *server) FsyncDir(sig <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return s.serve("fsyncdir", sig, &in.InHeader, func(c *call) error { return c.sync(nil, true) })
}
