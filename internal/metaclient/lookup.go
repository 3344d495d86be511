package metaclient

import (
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
	Mode       fs.FileMode
	UID, GID   uint32
	Size       int64
	MtimeNanos int64
	LinkTarget string
	Layout     layout.Layout
	// First is where the file's first extent is, if the reply said. For a file of one extent it always does.
	First ident.BlockRef
}

// NewEntry decodes what the master said.
func NewEntry(e *wire.Entry) Entry {
	out := Entry{
		FileVersion: VersionOf(e), Mode: posixmode.FileMode(e.Mode), UID: e.Owner.GetUid(), GID: e.Owner.GetGid(),
		Size: e.Size, MtimeNanos: e.MtimeNanos, LinkTarget: string(e.LinkTarget),
		Layout: layout.Layout{Low: uint8(e.Low), High: uint8(e.High)},
	}
	switch {
	case e.Kind == wire.Kind_KIND_DIRECTORY:
		out.Mode |= fs.ModeDir
	case e.Kind == wire.Kind_KIND_SYMLINK:
		out.Mode |= fs.ModeSymlink
	case e.Kind != wire.Kind_KIND_FILE:
		out.Mode |= fs.ModeIrregular
	case len(e.Extents) > 0 && e.Extents[0].Index == 0:
		out.First = RefOf(e.Extents[0])
	}
	return out
}

// RefOf returns where an extent's bytes are.
func RefOf(e *wire.Extent) ident.BlockRef {
	return ident.BlockRef{Block: ident.Block(e.Block), Set: ident.Set(e.Set), Length: e.Length}
}

// Lookup finds the inode that l names or, if it names none, the path. Without an error, the reply has an Entry.
func (c *Client) Lookup(ctx context.Context, path string, l *wire.Lookup) (*wire.Reply, error) {
	if l.Inode == 0 {
		if err := fserr.CheckPath(path); err != nil {
			return nil, err
		}
		l.Path = []byte(path)
	}
	reply, err := c.call(ctx, &wire.Request{Op: &wire.Request_Lookup{Lookup: l}})
	if err == nil && reply.Entry == nil {
		err = ErrCreatable
	}
	return reply, err
}

// List returns the next entries of a directory, in the order of their names.
func (c *Client) List(ctx context.Context, dir ident.Inode, after string) (_ []*wire.Entry, more bool, _ error) {
	op := &wire.List{Inode: uint64(dir), After: []byte(after)}
	reply, err := c.call(ctx, &wire.Request{Op: &wire.Request_List{List: op}})
	return reply.GetEntries(), reply.GetMore(), err
}

// Extents returns the next extents of a file from an offset on. It fails with fserr.ErrConflict if the
// file has changed.
func (c *Client) Extents(ctx context.Context, file FileVersion, offset int64) (_ []*wire.Extent, more bool, _ error) {
	op := &wire.Extents{Inode: uint64(file.Inode), Version: uint64(file.Version), Offset: offset}
	reply, err := c.call(ctx, &wire.Request{Op: &wire.Request_Extents{Extents: op}})
	return reply.GetEntry().GetExtents(), reply.GetMore(), err
}
