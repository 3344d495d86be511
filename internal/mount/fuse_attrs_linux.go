package mount

import (
	"math"
	"strings"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/layout"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

func (s *server) GetAttr(sig <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	return s.serve("getattr", sig, &in.InHeader, func(c *call) error {
		id := c.inodeOf(in.NodeId)
		n, err := c.node(id)
		if err != nil {
			return err
		}
		if c.noteStamp(n); c.hasOldPages(n) {
			f := c.handles.files[id]
			if err = c.unlocked(func() { c.kernel.dropPages(id) }); err == nil {
				f.version, n.kernelHasPages = n.version, true
			}
		}
		if err == nil {
			c.fillAttrs(n, out)
		}
		return err
	})
}

func (m *Mount) fillAttrs(n *node, out *fuse.AttrOut) {
	n.fill(&out.Attr)
	if f := m.handles.files[n.inode]; f != nil { // the reply to a setattr changes it, and leaves the bytes
		f.stamp = n.stamp()
	}
	out.SetTimeout(m.attrTimeout(n, time.Now()))
}

func ifSet[T any](value T, set bool) *T {
	if !set {
		return nil
	}
	return &value
}

func (s *server) SetAttr(sig <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	return s.serve("setattr", sig, &in.InHeader, func(c *call) error {
		a := newAttrs{
			mode: ifSet(in.GetMode()), uid: ifSet(in.GetUID()), gid: ifSet(in.GetGID()),
			size:      ifSet(int64(in.Size), in.Valid&fuse.FATTR_SIZE != 0),
			dropSetID: in.Valid&fuse.FATTR_KILL_SUIDGID != 0 || in.Valid == 0,
		}
		if t, set := in.GetATime(); set {
			a.atime = joinTime(t)
		}
		if t, set := in.GetMTime(); set {
			a.mtime = joinTime(t)
		}
		id := c.inodeOf(in.NodeId)
		// A request with no flag at all precedes a write, or is a chown that names neither an owner nor
		// a group. The kernel checks no permission for that, so anybody could clear another's set-ID bits.
		if in.Valid == 0 && in.Caller.Uid != 0 && !c.handles.hasWriter(id) {
			a.mustOwn = new(in.Caller.Uid)
		}
		var via *handle
		if in.Valid&fuse.FATTR_FH != 0 {
			via = c.handles.open[handleID(in.Fh)]
		}
		if err := c.setAttrs(id, via, a); err != nil {
			return err
		}
		n, err := c.node(id)
		if err == nil {
			c.fillAttrs(n, out)
		}
		return err
	})
}

func (s *server) Readlink(sig <-chan struct{}, in *fuse.InHeader) (target []byte, status fuse.Status) {
	status = s.serve("readlink", sig, in, func(c *call) error {
		n, err := c.node(c.inodeOf(in.NodeId))
		if err == nil {
			target = []byte(n.target)
		}
		return err
	})
	return target, status
}

// copyOut answers a request that first asks how much room it needs.
func copyOut(to []byte, data string) (uint32, error) {
	if len(data) > len(to) {
		return uint32(len(data)), syscall.ERANGE
	}
	return uint32(copy(to, data)), nil
}

func (s *server) GetXAttr(sig <-chan struct{}, in *fuse.InHeader, name string, to []byte) (n uint32, _ fuse.Status) {
	status := s.serve("getxattr", sig, in, func(c *call) error {
		if err := checkXattrName(name); err != nil {
			return err
		}
		node, err := c.withXattrs(c.inodeOf(in.NodeId))
		if err != nil {
			return err
		}
		value, found := node.xattrs.Get(name)
		if !found {
			return syscall.ENODATA
		}
		n, err = copyOut(to, value)
		return err
	})
	return n, status
}

func (s *server) ListXAttr(sig <-chan struct{}, in *fuse.InHeader, to []byte) (n uint32, _ fuse.Status) {
	status := s.serve("listxattr", sig, in, func(c *call) error {
		node, err := c.withXattrs(c.inodeOf(in.NodeId))
		if err != nil {
			return err
		}
		var list strings.Builder
		for name := range node.xattrs.All() {
			if checkXattrName(name) == nil && (in.Uid == 0 || !strings.HasPrefix(name, "trusted.")) {
				list.WriteString(name + "\x00")
			}
		}
		n, err = copyOut(to, list.String())
		return err
	})
	return n, status
}

func (s *server) SetXAttr(sig <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	return s.changeXattr("setxattr", sig, &in.InHeader, &wire.SetXattr{
		Name: []byte(name), Value: append([]byte{}, value...),
		MustExist: in.Flags&unix.XATTR_REPLACE != 0, MustNotExist: in.Flags&unix.XATTR_CREATE != 0,
	})
}

func (s *server) RemoveXAttr(sig <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return s.changeXattr("removexattr", sig, in, &wire.SetXattr{Name: []byte(name)})
}

func (s *server) changeXattr(kind string, sig <-chan struct{}, in *fuse.InHeader, op *wire.SetXattr) fuse.Status {
	return s.serve(kind, sig, in, func(c *call) error {
		if err := checkXattrName(string(op.Name)); err != nil {
			return err
		}
		return c.justOnce(func() error { return c.setXattr(c.subject, op) })
	})
}

// StatFs reports the volume's quota or, where that is less, the free space of the cluster.
func (s *server) StatFs(sig <-chan struct{}, in *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	return s.serve("statfs", sig, in, func(c *call) error {
		if _, err := c.afterQueue(); err != nil {
			return err
		}
		f, err := c.volumeOf(c.inodeOf(in.NodeId))
		if err != nil {
			if f, err = c.volumeOf(c.root); err != nil {
				return err
			}
		}
		v, free, freeFiles := f.reply.Volumes[0], layout.MaxFileSize, int64(math.MaxInt32)
		if f.reply.Room != nil {
			free = f.reply.Room.Bytes
		}
		if v.FreeBytes != nil {
			free = min(free, *v.FreeBytes)
		}
		assign(&freeFiles, v.FreeFiles)
		const unit = layout.UnitSize
		*out = fuse.StatfsOut{
			Bsize: unit, Frsize: unit, NameLen: wire.MaxNameLength,
			Blocks: uint64(v.UsedBytes+free) / unit, Bfree: uint64(free) / unit, Bavail: uint64(free) / unit,
			Files: uint64(v.Files + v.Directories + v.Symlinks + freeFiles), Ffree: uint64(freeFiles),
		}
		return nil
	})
}

func (c *call) volumeOf(id ident.Inode) (*fetch, error) {
	return c.ask(noLease, func() *wire.Request {
		return &wire.Request{Op: &wire.Request_Lookup{Lookup: &wire.Lookup{Inode: uint64(id), WithVolume: true}}}
	})
}
