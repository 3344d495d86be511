package mount

import (
	"strings"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/xattr"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const permissionBits = 0o7777

// attrs are those that a program can set.
type attrs struct {
	mode                uint32 // with the type bits
	uid, gid            uint32
	atime, mtime, ctime int64 // in nanoseconds
	xattrs              xattr.Set
}

// node is an inode as the mount sees it, with its unsent changes. One that no lease covers belongs to a single call.
type node struct {
	inode   ident.Inode
	version ident.Version // the last that the master has told of
	cover   *lease
	weight  int // in entries of the cache
	attrs
	links, device uint32
	target        string
	// name and parent are the last under which it was seen, if any.
	name   string
	parent ident.Inode
	contents

	// lacksXattrs is set if it has extended attributes that have not been fetched.
	lacksXattrs bool
	isVolume    bool
	// gone is set if the mount has removed it and holds no pin, so that the master takes no change to it.
	gone bool
	// kernelHasPages is set once the bytes that the kernel has cached, if any, are known to be those of this node.
	kernelHasPages bool
	newXattrs      bool // since the last seal
	// creation is the change that creates it, if the mount did that under a lease.
	creation changeNumber
}

var typeBits = map[wire.Kind]uint32{
	wire.Kind_KIND_FILE: syscall.S_IFREG, wire.Kind_KIND_DIRECTORY: syscall.S_IFDIR,
	wire.Kind_KIND_SYMLINK: syscall.S_IFLNK, wire.Kind_KIND_FIFO: syscall.S_IFIFO,
	wire.Kind_KIND_SOCKET: syscall.S_IFSOCK, wire.Kind_KIND_CHAR_DEVICE: syscall.S_IFCHR,
	wire.Kind_KIND_BLOCK_DEVICE: syscall.S_IFBLK,
}

func (a *attrs) kind() uint32 { return a.mode & syscall.S_IFMT }
func (a *attrs) isDir() bool  { return a.kind() == syscall.S_IFDIR }
func (a *attrs) isFile() bool { return a.kind() == syscall.S_IFREG }

func (n *node) entry() entry { return entry{n.inode, n.kind()} }

// newNode copies what it keeps, so that the message can be freed. It leaves the extended attributes out.
func newNode(e *wire.Entry) *node {
	ctime := e.MtimeNanos + e.CtimeOffset
	n := &node{
		inode: ident.Inode(e.Inode), version: ident.Version(e.Version), weight: 2 + len(e.LinkTarget)/entryBytes,
		attrs: attrs{
			mode: typeBits[e.Kind] | e.Mode&permissionBits, uid: e.Owner.GetUid(), gid: e.Owner.GetGid(),
			mtime: e.MtimeNanos, ctime: ctime, atime: ctime + e.AtimeOffset,
		},
		links: uint32(e.OtherLinks + 1), device: encodeDevice(e.Device), target: string(e.LinkTarget),
		name: string(e.Name), lacksXattrs: e.HasXattrs, isVolume: e.IsVolume,
	}
	n.start(e)
	return n
}

// encodeDevice and decodeDevice use the 32-bit form of Linux.
func encodeDevice(d *wire.Device) uint32 {
	return d.GetMinor()&0xff | d.GetMajor()<<8 | d.GetMinor()&^0xff<<12
}

func decodeDevice(device uint32) *wire.Device {
	return &wire.Device{Major: device >> 8 & 0xfff, Minor: device&0xff | device>>12&0xfff00}
}

// all returns the attributes for a change under a lease, where the mount alone knows them.
func (n *node) all() *wire.Attrs {
	a := n.attrs
	out := &wire.Attrs{
		Mode: new(a.mode & permissionBits), Owner: &wire.Owner{Uid: a.uid, Gid: a.gid},
		MtimeNanos: &a.mtime, AtimeNanos: &a.atime, CtimeNanos: &a.ctime,
	}
	if n.newXattrs {
		out.Xattrs = append([]byte{}, a.xattrs...)
	}
	return out
}

// since returns the attributes that differ from older ones. Others may be changing the rest.
func (a *attrs) since(old attrs) *wire.Attrs {
	out := &wire.Attrs{
		Mode: ifChanged(a.mode&permissionBits, old.mode&permissionBits),
		Uid:  ifChanged(a.uid, old.uid), Gid: ifChanged(a.gid, old.gid),
		MtimeNanos: ifChanged(a.mtime, old.mtime), AtimeNanos: ifChanged(a.atime, old.atime),
	}
	if a.xattrs != old.xattrs {
		out.Xattrs = append([]byte{}, a.xattrs...)
	}
	return out
}

func ifChanged[T comparable](now, old T) *T {
	if now == old {
		return nil
	}
	return &now
}

const capabilityXattr = "security.capability"

// setIDBits returns the bits of the mode that give privileges to whoever runs the file.
func (a *attrs) setIDBits() uint32 {
	switch {
	case a.isDir():
		return 0
	case a.mode&syscall.S_IXGRP == 0:
		return a.mode & syscall.S_ISUID
	default:
		return a.mode & (syscall.S_ISUID | syscall.S_ISGID)
	}
}

// dropPrivileges does what Linux does to a file that is written to or given away. The kernel says when the
// set-ID bits must go. The extended attributes must have been fetched.
func (n *node) dropPrivileges(setID bool) {
	if setID {
		n.mode &^= n.setIDBits()
	}
	if strings.Contains(string(n.xattrs), capabilityXattr) {
		n.xattrs, _ = n.xattrs.With(capabilityXattr, nil)
		n.newXattrs = true
	}
}
