package client

import (
	"io/fs"
	"math"
	"time"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/posixmode"
	"github.com/flatdfs/flatdfs/pkg/layout"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// Version identifies one state of a file's contents. Every write gives the file
// a version that no file has had before; renaming it or changing its attributes does not.
type Version uint64

type fileVersion struct {
	inode   ident.Inode
	version Version
}

// Info describes a file, directory or symbolic link. It is both an
// [fs.FileInfo] and an [fs.DirEntry].
type Info struct {
	fileVersion
	path, name, target string
	size, mtime        int64
	mode               fs.FileMode
	uid, gid           uint32
	layout             layout.Layout
	first              ident.BlockRef // of a file that has one extent
	provisional        bool           // from a File that is being written
}

func newInfo(path, name string, e *wire.Entry) *Info {
	i := &Info{
		fileVersion: fileVersion{ident.Inode(e.Inode), Version(e.Version)},
		path:        path, name: name, target: string(e.LinkTarget),
		size: e.Size, mtime: e.MtimeNanos, mode: posixmode.FileMode(e.Mode), uid: e.Owner.GetUid(), gid: e.Owner.GetGid(),
		layout: layout.Layout{Low: uint8(e.Low), High: uint8(e.High)},
	}
	switch {
	case e.Kind == wire.Kind_KIND_DIRECTORY:
		i.mode |= fs.ModeDir
	case e.Kind == wire.Kind_KIND_SYMLINK:
		i.mode |= fs.ModeSymlink
	case e.Kind != wire.Kind_KIND_FILE:
		i.mode |= fs.ModeIrregular
	case len(e.Extents) > 0 && e.Extents[0].Index == 0:
		i.first = refOf(e.Extents[0])
	}
	return i
}

func refOf(e *wire.Extent) ident.BlockRef {
	return ident.BlockRef{Block: ident.Block(e.Block), Set: ident.Set(e.Set), Length: e.Length}
}

// Name returns the last element of the path.
func (i *Info) Name() string { return i.name }

// Path returns the path by which the entry was found.
func (i *Info) Path() string { return i.path }

// Size returns the length of a file, or of a link's target, in bytes.
func (i *Info) Size() int64 { return i.size }

// Mode returns the type and the permission bits. FlatDFS stores permissions and does not enforce them.
func (i *Info) Mode() fs.FileMode { return i.mode }

// ModTime returns the modification time.
func (i *Info) ModTime() time.Time { return time.Unix(0, i.mtime) }

// IsDir reports whether the entry is a directory.
func (i *Info) IsDir() bool { return i.mode.IsDir() }

// Version returns the version of a file's contents, for IfVersion.
func (i *Info) Version() Version { return i.version }

// Owner returns the IDs that the creating process had, or that WithOwner or Chown set.
func (i *Info) Owner() (uid, gid int) { return int(i.uid), int(i.gid) }

// LinkTarget returns where a symbolic link points, and "" for anything else.
func (i *Info) LinkTarget() string { return i.target }

// Sys returns nil.
func (i *Info) Sys() any { return nil }

// Type returns the type bits of the mode.
func (i *Info) Type() fs.FileMode { return i.mode.Type() }

// Info returns i itself.
func (i *Info) Info() (fs.FileInfo, error) { return i, nil }

func (i *Info) String() string { return fs.FormatFileInfo(i) }

func toNanos(t time.Time) (*int64, error) {
	if t.Before(time.Unix(0, math.MinInt64)) || t.After(time.Unix(0, math.MaxInt64)) {
		return nil, fserr.New(fserr.ErrInvalid, "a time must lie between the years 1678 and 2262, not in %d", t.Year())
	}
	return new(t.UnixNano()), nil
}
