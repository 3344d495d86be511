package mount

import (
	"syscall"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// create makes a file of any kind. n has its mode, its owner, and its target or device.
func (c *call) create(at dirName, n *node) error {
	var dir, old *node
	leased, err := c.leased(func() (ok bool, err error) {
		if dir, err = c.writable(at.dir); dir == nil || n.isDir() && !c.mayNest(dir) {
			return false, err
		}
		if old, err = c.child(at); err != nil || old != nil || dir.cover == nil {
			return true, err
		}
		if ok, err = c.hasRoom(dir, room{files: 1}); !ok || err != nil {
			return false, err
		}
		return c.hasInode()
	})
	switch {
	case err != nil:
		return err
	case !leased:
		return c.createDirectly(at, n)
	case old != nil:
		return syscall.EEXIST
	case dir.gone:
		return syscall.ENOENT
	}
	t, now := c.tenure, time.Now()
	n.born(at, dir, now)
	n.inode = t.takeInode()
	cover, r := dir.cover, n.createRequest(at)
	if n.isDir() {
		cover = t.addLease(n.inode, writeLease, birthSerial, cover.volume)
		cover.names.complete, cover.depth = true, dir.cover.depth+1
	}
	c.keep(t, n, cover)
	r.NewInode, *attrsField(r) = uint64(n.inode), n.all()
	ch := t.add(r, now, dir, n)
	ch.blank, n.creation = n.isFile(), ch.number
	t.setName(dir.cover, at.name, n.entry())
	t.spend(dir, room{files: 1}, now)
	dir.touch(now, directories(n))
	return nil
}

// mayNest reports whether the mount may make a directory in another without asking.
func (c *call) mayNest(dir *node) bool {
	return dir.cover.depth < maxLeasedDepth && len(c.tenure.leases) < wire.MaxLeases
}

// maxLeasedDepth is far within the master's limit on depth. Deeper directories are made at the master.
const maxLeasedDepth = 256

func (n *node) born(at dirName, dir *node, now time.Time) {
	if dir.mode&syscall.S_ISGID != 0 {
		if n.gid = dir.gid; n.isDir() {
			n.mode |= syscall.S_ISGID
		}
	}
	n.atime, n.mtime, n.ctime = now.UnixNano(), now.UnixNano(), now.UnixNano()
	n.name, n.parent, n.links, n.weight = at.name, at.dir, uint32(1+directories(n)), 2+len(n.target)/entryBytes
	n.size, n.layout, n.loaded, n.kernelHasPages = int64(len(n.target)), openLayout, true, true
}

func (n *node) createRequest(at dirName) *wire.Request {
	r, path := &wire.Request{At: uint64(at.dir)}, []byte(at.name)
	switch n.kind() {
	case syscall.S_IFREG:
		r.Op = &wire.Request_Commit{Commit: &wire.Commit{
			Path: path, IfAbsent: true, Low: uint32(openLayout.Low), High: uint32(openLayout.High),
		}}
	case syscall.S_IFDIR:
		r.Op, r.Want = &wire.Request_Mkdir{Mkdir: &wire.Mkdir{Path: path}}, writeLease
	case syscall.S_IFLNK:
		r.Op = &wire.Request_Symlink{Symlink: &wire.Symlink{Path: path, Target: []byte(n.target)}}
	default:
		op := &wire.Mknod{Path: path, Device: decodeDevice(n.device)}
		for kind, bits := range typeBits {
			if bits == n.kind() {
				op.Kind = kind
			}
		}
		r.Op = &wire.Request_Mknod{Mknod: op}
	}
	return r
}

func (c *call) createDirectly(at dirName, n *node) error {
	dir, err := c.node(at.dir)
	if err != nil {
		return err
	}
	n.born(at, dir, time.Now())
	r := n.createRequest(at)
	// The first call in a new directory asks for its lease, which nobody else can have wanted yet.
	r.Want = noLease
	*attrsField(r) = &wire.Attrs{Mode: new(n.mode & permissionBits), Owner: &wire.Owner{Uid: n.uid, Gid: n.gid}}
	return c.directly(reach{names: []dirName{at}}, func(c *call, t *tenure) error {
		reply, err := c.send(t, r)
		n.inode, n.version = ident.Inode(reply.GetEntry().GetInode()), ident.Version(reply.GetEntry().GetVersion())
		if err == nil && !n.isDir() {
			c.ghosts.add(n)
		}
		return err
	})
}
