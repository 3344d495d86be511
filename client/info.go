package client

import (
	"io/fs"
	"time"

	"github.com/flatdfs/flatdfs/internal/metaclient"
)

// Version identifies one state of a file's contents. Every write gives the file
// a version that no file has had before; renaming it or changing its attributes does not.
type Version uint64

// Info describes a file, a directory, a symbolic link or a special file. It is both an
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

// ChangeTime returns when the contents, the attributes or the names last changed. It cannot be set.
func (i *Info) ChangeTime() time.Time { return time.Unix(0, i.entry.CtimeNanos) }

// AccessTime returns the time that was last set as such, or else that of the creation. Reads do not move it.
func (i *Info) AccessTime() time.Time { return time.Unix(0, i.entry.AtimeNanos) }

// Inode returns a number that all names of a file share, and that it keeps for life.
func (i *Info) Inode() uint64 { return uint64(i.entry.Inode) }

// Links returns how many names a file has. For a directory it is 2 more than the number of its subdirectories.
func (i *Info) Links() int { return int(i.entry.Links) }

// StoredBytes returns how much of a file's size is not in holes. That is what counts against a quota.
func (i *Info) StoredBytes() int64 { return i.entry.StoredBytes }

// Device returns the number of a device node.
func (i *Info) Device() (major, minor uint32) { return i.entry.Major, i.entry.Minor }

// HasXattrs reports whether the entry has any extended attribute.
func (i *Info) HasXattrs() bool { return i.entry.HasXattrs }

// IsVolume reports whether a directory is the root of a volume.
func (i *Info) IsVolume() bool { return i.entry.IsVolume }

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
