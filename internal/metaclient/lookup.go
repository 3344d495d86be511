package metaclient

import (
	"cmp"
	"context"
	"errors"
	"io/fs"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/posixmode"
	"github.com/flatdfs/flatdfs/pkg/layout"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// ErrCreatable answers a lookup with ToCreate: there is no such file, but it could be created.
var ErrCreatable = errors.New("no such file yet")

// FileVersion names one version of one file.
type FileVersion struct {
	Inode   ident.Inode
	Version ident.Version
}

// VersionOf returns the version that the master described. e may be nil.
func VersionOf(e *wire.Entry) FileVersion {
	return FileVersion{ident.Inode(e.GetInode()), ident.Version(e.GetVersion())}
}

// Entry describes a file, a directory or a symbolic link. It holds on to no part of a message.
type Entry struct {
	FileVersion
	Mode     fs.FileMode
	UID, GID uint32
	Size     int64
	// StoredBytes of a file are in blocks. The rest of Size is holes.
	StoredBytes                        int64
	MtimeNanos, CtimeNanos, AtimeNanos int64
	Links                              uint32
	Major, Minor                       uint32 // of a device
	HasXattrs, IsVolume                bool
	LinkTarget                         string
	Layout                             layout.Layout
	// First is where the file's first extent is, if the reply said. For a file of one extent it always does.
	First Location
}

// NewEntry decodes what the master said.
func NewEntry(e *wire.Entry) Entry {
	out := Entry{
		FileVersion: VersionOf(e), Mode: posixmode.FileMode(e.Mode), UID: e.Owner.GetUid(), GID: e.Owner.GetGid(),
		Size: e.Size, MtimeNanos: e.MtimeNanos, LinkTarget: string(e.LinkTarget),
		Layout:     layout.Layout{Low: uint8(e.Low), High: uint8(e.High)},
		CtimeNanos: e.MtimeNanos + e.CtimeOffset, AtimeNanos: e.MtimeNanos + e.CtimeOffset + e.AtimeOffset,
		Links: uint32(e.OtherLinks + 1), Major: e.Device.GetMajor(), Minor: e.Device.GetMinor(),
		HasXattrs: e.HasXattrs, IsVolume: e.IsVolume,
	}
	if e.Kind != wire.Kind_KIND_FILE {
		out.Mode |= cmp.Or(fileTypes[e.Kind], fs.ModeIrregular)
		return out
	}
	if out.StoredBytes = e.Size - e.HoleBytes; len(e.Extents) > 0 && e.Extents[0].Index == 0 {
		out.First = LocationOf(e.Extents[0])
	}
	return out
}

var fileTypes = map[wire.Kind]fs.FileMode{
	wire.Kind_KIND_DIRECTORY: fs.ModeDir, wire.Kind_KIND_SYMLINK: fs.ModeSymlink,
	wire.Kind_KIND_FIFO: fs.ModeNamedPipe, wire.Kind_KIND_SOCKET: fs.ModeSocket,
	wire.Kind_KIND_CHAR_DEVICE: fs.ModeDevice | fs.ModeCharDevice, wire.Kind_KIND_BLOCK_DEVICE: fs.ModeDevice,
}

// KindOf returns the kind with the type bits of a mode, or KIND_UNSPECIFIED. A regular file counts as that too.
func KindOf(mode fs.FileMode) wire.Kind {
	for kind, bits := range fileTypes {
		if bits == mode.Type() {
			return kind
		}
	}
	return wire.Kind_KIND_UNSPECIFIED
}

// Location is where an extent's bytes are. The zero value is a hole.
type Location struct {
	ident.BlockRef
	// Token lets a tenant read the block. Nobody else needs one.
	Token uint64
}

// LocationOf decodes what the master said.
func LocationOf(e *wire.Extent) Location {
	return Location{ident.BlockRef{Block: ident.Block(e.Block), Set: ident.Set(e.Set), Length: e.Length}, e.Token}
}

// Lookup finds the inode that l names or, if it names none, the path. Without an error, the reply has an Entry.
func (c *Client) Lookup(ctx context.Context, path string, l *wire.Lookup) (*wire.Reply, error) {
	if l.Inode == 0 {
		if err := fserr.CheckPath(path); err != nil {
			return nil, err
		}
		l.Path = []byte(path)
	}
	both := new(struct { // in one allocation
		request wire.Request
		op      wire.Request_Lookup
	})
	both.request.Op, both.op.Lookup = &both.op, l
	reply, err := c.call(ctx, &both.request)
	if err == nil && reply.Entry == nil {
		err = ErrCreatable
	}
	return reply, err
}

// Ask sends any request that changes nothing.
func (c *Client) Ask(ctx context.Context, r *wire.Request) (*wire.Reply, error) {
	return c.call(ctx, r)
}

// List returns the next entries of a directory, in the order of their names.
func (c *Client) List(ctx context.Context, dir ident.Inode, after string) (_ []*wire.Entry, more bool, _ error) {
	op := &wire.List{Inode: uint64(dir), After: []byte(after)}
	reply, err := c.call(ctx, &wire.Request{Op: &wire.Request_List{List: op}})
	return reply.GetEntries(), reply.GetMore(), err
}

// Extents returns the next extents of a file from an offset on. Those from end on may be left out.
// It fails with fserr.ErrConflict if the file has changed.
func (c *Client) Extents(
	ctx context.Context, file FileVersion, offset, end int64,
) (_ []*wire.Extent, more bool, _ error) {
	op := &wire.Extents{Inode: uint64(file.Inode), Version: uint64(file.Version), Offset: offset, End: end}
	reply, err := c.call(ctx, &wire.Request{Op: &wire.Request_Extents{Extents: op}})
	return reply.GetEntry().GetExtents(), reply.GetMore(), err
}

// Volumes returns the next volumes. after is the inode of the last one so far, or 0.
func (c *Client) Volumes(ctx context.Context, after ident.Inode) (_ []*wire.Volume, more bool, _ error) {
	op := &wire.ListVolumes{After: uint64(after)}
	reply, err := c.call(ctx, &wire.Request{Op: &wire.Request_ListVolumes{ListVolumes: op}})
	return reply.GetVolumes(), reply.GetMore(), err
}
