package client

import (
	"io/fs"
	"math"
	"time"

	"github.com/flatdfs/flatdfs/internal/fileio"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/posixmode"
	"github.com/flatdfs/flatdfs/internal/xattr"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// A WriteOption sets a condition or an attribute of a write. It is part of the
// same atomic step as the contents.
type WriteOption func(*writeOptions)

type writeOptions struct {
	fileio.Options
	err error
}

// IfAbsent makes the write fail with fs.ErrExist if the path names anything.
func IfAbsent() WriteOption { return func(o *writeOptions) { o.IfAbsent = true } }

// IfVersion makes the write fail with ErrConflict unless the file has that
// version, and with fs.ErrNotExist if there is no file.
func IfVersion(v Version) WriteOption {
	return func(o *writeOptions) {
		if o.IfVersion = ident.Version(v); v == 0 {
			o.err = fserr.New(fserr.ErrInvalid, "no file has version 0; use IfAbsent for a file that must not exist")
		}
	}
}

// WithMode sets the permission bits. Without it a new file gets 0644, and one
// that is replaced keeps its mode.
func WithMode(mode fs.FileMode) WriteOption {
	return func(o *writeOptions) { o.Mode = new(posixmode.Bits(mode)) }
}

// WithModTime sets the modification time, which otherwise is that of the write.
func WithModTime(t time.Time) WriteOption {
	return func(o *writeOptions) {
		var err error
		if o.MtimeNanos, err = toNanos(t); err != nil {
			o.err = err
		}
	}
}

// WithAccessTime sets the access time, which otherwise stays that of the file's creation.
func WithAccessTime(t time.Time) WriteOption {
	return func(o *writeOptions) {
		var err error
		if o.AtimeNanos, err = toNanos(t); err != nil {
			o.err = err
		}
	}
}

// WithXattrs replaces all extended attributes. Without it, a file that is replaced keeps its own.
func WithXattrs(attrs map[string][]byte) WriteOption {
	set, err := xattr.New(attrs)
	return func(o *writeOptions) {
		if o.Xattrs = &set; err != nil {
			o.err = err
		}
	}
}

// Unlinking makes WriteFile or Create give the name to a new file, as renaming one over it would. Other hard
// links to the old file keep the old contents, nothing is inherited from it, and a symbolic link is not followed.
func Unlinking() WriteOption { return func(o *writeOptions) { o.Unlink = true } }

// WithOwner sets the owner and the group. Without it a new file or link gets
// those of this process, and a file that is replaced keeps its own.
func WithOwner(uid, gid int) WriteOption {
	return func(o *writeOptions) {
		var err error
		if o.Owner, err = toOwner(uid, gid); err != nil {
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

// gather applies the options of a write, and checks them and its path.
func gather(path string, options []WriteOption) (fileio.Options, error) {
	var o writeOptions
	for _, option := range options {
		option(&o)
	}
	switch {
	case o.err != nil:
		return o.Options, o.err
	case o.IfAbsent && o.IfVersion != 0:
		return o.Options, fserr.New(fserr.ErrInvalid, "a file cannot both be absent and have a version")
	}
	return o.Options, fserr.CheckPath(path)
}

func toNanos(t time.Time) (*int64, error) {
	if t.Before(time.Unix(0, math.MinInt64)) || t.After(time.Unix(0, math.MaxInt64)) {
		return nil, fserr.New(fserr.ErrInvalid, "a time must lie between the years 1678 and 2262, not in %d", t.Year())
	}
	return new(t.UnixNano()), nil
}
