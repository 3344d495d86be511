package client

import (
	"context"
	"io/fs"
	"os"

	"github.com/flatdfs/flatdfs/internal/posixmode"
)

// Open opens a file or directory for reading. The context governs every later call on the File.
func (c *Client) Open(ctx context.Context, name string) (*File, error) {
	return c.OpenFile(ctx, name, os.O_RDONLY, 0)
}

// Create starts a file that will replace name, or be new, when it is closed or
// synced. Until then others see the old file, or none.
func (c *Client) Create(ctx context.Context, name string, options ...WriteOption) (*File, error) {
	return c.OpenFile(ctx, name, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o644, options...)
}

// OpenFile opens a file with the flags of [os.OpenFile]. perm is the mode of a
// file that it creates; no umask applies. The flags decide what happens if
// others write the file meanwhile:
//
//   - With O_TRUNC the file is replaced as a whole, and the last writer wins.
//     What follows a Sync is an update in place.
//   - With O_APPEND, all that was written since the last Sync lands in one piece
//     at what is then the end of the file.
//   - Otherwise the file is updated in place, and Sync or Close fails with
//     ErrConflict if it changed since it was opened or last synced.
//
// O_EXCL, IfAbsent and IfVersion are checked now and again at the first commit.
// With O_SYNC, every write is committed before it returns.
func (c *Client) OpenFile(
	ctx context.Context, name string, flag int, perm fs.FileMode, options ...WriteOption,
) (*File, error) {
	o, err := gather(name, options)
	if err != nil {
		return nil, pathError("open", name, err)
	}
	o.CreateMode = new(posixmode.Bits(perm))
	file, err := c.files.Open(ctx, name, flag, o)
	if err != nil {
		return nil, pathError("open", name, err)
	}
	return &File{client: c, name: name, file: file}, nil
}

// OpenEntry opens for reading the version of a file that List, Walk or Stat
// described. For a small file this needs no call to the master. If that version
// is no longer to be had, it or a read fails with ErrStale.
func (c *Client) OpenEntry(ctx context.Context, entry *Info) (*File, error) {
	if entry.Type() == fs.ModeSymlink || entry.provisional {
		return c.Open(ctx, entry.path)
	}
	file, err := c.files.OpenEntry(ctx, entry.path, entry.entry)
	if err != nil {
		return nil, pathError("open", entry.path, err)
	}
	return &File{client: c, name: entry.path, file: file}, nil
}
