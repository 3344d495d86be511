package client

import (
	"io/fs"
	"time"

	"github.com/flatdfs/flatdfs/internal/metaclient"
)

// Version identifies one state of a file's contents. Every write gives the file
// a version that no file has had before; renaming it or changing its attributes does not.
type Version uint64

// Info describes a file, directory or symbolic link. It is both an
// [fs.FileInfo] and an [fs.DirEntry].
type Info struct {
	path, name string
	entry      metaclient.Entry
	// provisional marks the Info of a File that is being written, whose blocks may not be stored yet.
	provisional bool
}

// Name returns the last element of the path.
func (i *Info) Name() string { return i.name }

// Path returns the path by which the entry was found.
func (i *Info) Path() string { return i.path }

// Size returns the length of a file, or of a link's target, in bytes.
func (i *Info) Size() int64 { return i.entry.Size }

// Mode returns the type and the permission bits. FlatDFS stores permissions and does not enforce them.
func (i *Info) Mode() fs.FileMode { return i.entry.Mode }

// ModTime returns the modification time.
func (i *Info) ModTime() time.Time { return time.Unix(0, i.entry.MtimeNanos) }

// IsDir reports whether the entry is a directory.
func (i *Info) IsDir() bool { return i.entry.Mode.IsDir() }

// Version returns the version of a file's contents, for IfVersion.
func (i *Info) Version() Version { return Version(i.entry.Version) }

// Owner returns the IDs that the creating process had, or that WithOwner or Chown set.
func (i *Info) Owner() (uid, gid int) { return int(i.entry.UID), int(i.entry.GID) }

// LinkTarget returns where a symbolic link points, and "" for anything else.
func (i *Info) LinkTarget() string { return i.entry.LinkTarget }

// Sys returns nil.
func (i *Info) Sys() any { return nil }

// Type returns the type bits of the mode.
func (i *Info) Type() fs.FileMode { return i.entry.Mode.Type() }

// Info returns i itself.
func (i *Info) Info() (fs.FileInfo, error) { return i, nil }

func (i *Info) String() string { return fs.FormatFileInfo(i) }
