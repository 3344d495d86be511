package fileio

import (
	"os"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/metaclient"
	"github.com/flatdfs/flatdfs/internal/xattr"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// Options are the conditions and attributes that go with a commit. A nil attribute is left alone.
type Options struct {
	IfAbsent  bool
	IfVersion ident.Version
	Mode      *uint32
	// CreateMode is the mode of a file that the commit creates, unless Mode is set.
	CreateMode             *uint32
	MtimeNanos, AtimeNanos *int64
	Xattrs                 *xattr.Set
	// Unlink gives the name to a new file, and leaves other links to the old one alone.
	Unlink bool
	Owner  *wire.Owner
	// Bucket and Digest are as in wire.Request and wire.Attrs.
	Bucket, Digest string

	// followLink lets IfAbsent create the target of a dangling link. It is set only where this package
	// adds IfAbsent itself.
	followLink bool
}

// Attrs returns nil if no attribute is set.
func (o *Options) Attrs() *wire.Attrs {
	if o.Mode == nil && o.MtimeNanos == nil && o.Owner == nil && o.AtimeNanos == nil && o.Xattrs == nil &&
		o.Digest == "" {
		return nil
	}
	attrs := &wire.Attrs{Mode: o.Mode, MtimeNanos: o.MtimeNanos, AtimeNanos: o.AtimeNanos, Owner: o.Owner}
	if o.Digest != "" {
		attrs.Digest = []byte(o.Digest)
	}
	if o.Xattrs != nil {
		attrs.Xattrs = append([]byte{}, *o.Xattrs...) // not nil, even if there are none
	}
	return attrs
}

// commit starts the request that updates base in place or, if there is none, writes path as a whole.
func (o *Options) commit(path string, base metaclient.FileVersion) *wire.Commit {
	if base.Inode != 0 {
		return &wire.Commit{Inode: uint64(base.Inode), IfVersion: uint64(base.Version), Attrs: o.Attrs()}
	}
	return &wire.Commit{
		Path: []byte(path), IfAbsent: o.IfAbsent, FollowLink: o.followLink, IfVersion: uint64(o.IfVersion),
		Unlink: o.Unlink, CreateMode: o.CreateMode, Attrs: o.Attrs(),
	}
}

// flags are those of os.OpenFile.
type flags int

func (f flags) has(flag int) bool { return int(f)&flag != 0 }
func (f flags) writable() bool    { return f.has(os.O_WRONLY | os.O_RDWR) }
func (f flags) readable() bool    { return !f.has(os.O_WRONLY) }
