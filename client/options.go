package client

import (
	"io/fs"
	"math"
	"time"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/posixmode"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// A WriteOption sets a condition or an attribute of a write. It is part of the
// same atomic step as the contents.
type WriteOption func(*writeOptions)

type writeOptions struct {
	ifAbsent   bool
	followLink bool
	ifVersion  Version
	mode       *uint32
	createMode *uint32
	mtime      *int64
	owner      *wire.Owner
	err        error
}

// IfAbsent makes the write fail with fs.ErrExist if the path names anything.
func IfAbsent() WriteOption { return func(o *writeOptions) { o.ifAbsent = true } }

// IfVersion makes the write fail with ErrConflict unless the file has that
// version, and with fs.ErrNotExist if there is no file.
func IfVersion(v Version) WriteOption {
	return func(o *writeOptions) {
		if o.ifVersion = v; v == 0 {
			o.err = fserr.New(fserr.ErrInvalid, "no file has version 0; use IfAbsent for a file that must not exist")
		}
	}
}

// WithMode sets the permission bits. Without it a new file gets 0644, and one
// that is replaced keeps its mode.
func WithMode(mode fs.FileMode) WriteOption {
	return func(o *writeOptions) { o.mode = new(posixmode.Bits(mode)) }
}

// WithModTime sets the modification time, which otherwise is that of the write.
func WithModTime(t time.Time) WriteOption {
	return func(o *writeOptions) {
		var err error
		if o.mtime, err = toNanos(t); err != nil {
			o.err = err
		}
	}
}

// WithOwner sets the owner and the group. Without it a new file or link gets
// those of this process, and a file that is replaced keeps its own.
func WithOwner(uid, gid int) WriteOption {
	return func(o *writeOptions) {
		var err error
		if o.owner, err = toOwner(uid, gid); err != nil {
			o.err = err
		}
	}
}

func toOwner(uid, gid int) (*wire.Owner, error) {
	if min(uid, gid) < 0 || int64(max(uid, gid)) > math.MaxUint32 {
		return nil, fserr.New(fserr.ErrInvalid, "user and group must be between 0 and %d", uint32(math.MaxUint32))
	}
	return &wire.Owner{Uid: uint32(uid), Gid: uint32(gid)}, nil
}

func gather(path string, options []WriteOption) (o writeOptions, err error) {
	for _, option := range options {
		option(&o)
	}
	switch {
	case o.err != nil:
		return o, o.err
	case o.ifAbsent && o.ifVersion != 0:
		return o, fserr.New(fserr.ErrInvalid, "a file cannot both be absent and have a version")
	}
	return o, fserr.CheckPath(path)
}

func (o *writeOptions) attrs() *wire.Attrs {
	if o.mode == nil && o.mtime == nil && o.owner == nil {
		return nil
	}
	return &wire.Attrs{Mode: o.mode, MtimeNanos: o.mtime, Owner: o.owner}
}

// commit starts the request that updates base in place or, if there is none, writes path as a whole.
func (o *writeOptions) commit(path string, base fileVersion) *wire.Commit {
	if base.inode != 0 {
		return &wire.Commit{Inode: uint64(base.inode), IfVersion: uint64(base.version), Attrs: o.attrs()}
	}
	return &wire.Commit{
		Path: []byte(path), IfAbsent: o.ifAbsent, FollowLink: o.followLink, IfVersion: uint64(o.ifVersion),
		CreateMode: o.createMode, Attrs: o.attrs(),
	}
}
