package client

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path"
	"syscall"
	"time"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/posixmode"
	"github.com/flatdfs/flatdfs/pkg/wire"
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
func (c *Client) OpenFile(ctx context.Context, name string, flag int, perm fs.FileMode, options ...WriteOption) (*File, error) {
	o, err := gather(name, options)
	if err != nil {
		return nil, pathError("open", name, err)
	}
	o.createMode = new(posixmode.Bits(perm))
	o.ifAbsent = o.ifAbsent || flag&(os.O_CREATE|os.O_EXCL) == os.O_CREATE|os.O_EXCL
	f := &File{client: c, name: name, flag: flag, options: o}
	f.ctx, f.cancel = context.WithCancel(ctx)
	if err := f.open(); err != nil {
		f.cancel()
		return nil, pathError("open", name, err)
	}
	return f, nil
}

// OpenEntry opens for reading the version of a file that List, Walk or Stat
// described. For a small file this needs no call to the master. If that version
// is no longer to be had, it or a read fails with ErrStale.
func (c *Client) OpenEntry(ctx context.Context, entry *Info) (*File, error) {
	if entry.Type() == fs.ModeSymlink || entry.provisional {
		return c.Open(ctx, entry.path)
	}
	f := &File{client: c, name: entry.path, info: *entry, body: c.contentsOf(entry)}
	if f.body.layout.Count(f.body.size) > 1 {
		if err := f.body.loadFrom(ctx, 0); err != nil {
			return nil, pathError("open", entry.path, err)
		}
	}
	f.ctx, f.cancel = context.WithCancel(ctx)
	return f, nil
}

func (f *File) has(flag int) bool { return f.flag&flag != 0 }
func (f *File) writable() bool    { return f.has(os.O_WRONLY | os.O_RDWR) }
func (f *File) readable() bool    { return !f.has(os.O_WRONLY) }
func (f *File) creates() bool     { return f.has(os.O_CREATE) && f.options.ifVersion == 0 }

func (f *File) open() (err error) {
	c, o := f.client, &f.options
	if f.has(os.O_TRUNC) && !f.writable() {
		return fserr.New(fserr.ErrInvalid, "O_TRUNC needs O_WRONLY or O_RDWR")
	}
	var info *Info
	if o.ifAbsent || f.has(os.O_TRUNC) {
		info, err = c.stat(f.ctx, f.name, &wire.Lookup{NoFollow: o.ifAbsent, ToCreate: f.creates()})
	} else {
		info, f.body, err = c.load(f.ctx, f.name, &wire.Lookup{WithExtents: f.readable() || !f.has(os.O_APPEND), ToCreate: f.creates()})
	}
	switch {
	case errors.Is(err, errCreatable):
		f.startNew()
		return nil
	case err != nil:
		return err
	case o.ifAbsent:
		return syscall.EEXIST
	case info.IsDir() && (f.writable() || f.has(os.O_CREATE)):
		return syscall.EISDIR
	case o.ifVersion != 0 && o.ifVersion != info.version:
		return ErrConflict
	}
	if f.info = *info; f.has(os.O_TRUNC) {
		f.body = c.newContents()
		f.body.changed = true
	}
	return nil
}

func (f *File) startNew() {
	o := &f.options
	f.info = Info{path: f.name, name: path.Base(f.name), mode: posixmode.FileMode(*o.createMode), mtime: time.Now().UnixNano()}
	f.body = f.client.newContents()
	if f.body.changed = true; !o.ifAbsent && !f.has(os.O_TRUNC) {
		// The caller did not ask to wipe out a file that appears meanwhile.
		o.ifAbsent, o.followLink = true, true
		f.body.changed = !f.has(os.O_APPEND)
	}
}
