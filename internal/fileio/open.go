package fileio

import (
	"cmp"
	"context"
	"errors"
	"os"
	"syscall"
	"time"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/metaclient"
	"github.com/flatdfs/flatdfs/internal/posixmode"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

var errSpecial = fserr.New(fserr.ErrInvalid, "it is a FIFO, a socket or a device, which has no contents")

// Open opens a file or a directory with the flags of os.OpenFile. The context
// governs every later call on the File. With O_CREATE, the options need a CreateMode.
func (c *Client) Open(ctx context.Context, path string, flag int, options Options) (*File, error) {
	options.IfAbsent = options.IfAbsent || flag&(os.O_CREATE|os.O_EXCL) == os.O_CREATE|os.O_EXCL
	f := &File{view: view{client: c, path: path, flags: flags(flag), options: options}}
	if err := f.view.open(ctx); err != nil {
		return nil, err
	}
	f.ctx, f.cancel = context.WithCancel(ctx)
	return f, nil
}

// OpenEntry opens for reading the version that an entry describes. For a file of one extent that takes no call.
func (c *Client) OpenEntry(ctx context.Context, path string, entry metaclient.Entry) (*File, error) {
	return c.openPart(ctx, path, entry, 0, entry.Size)
}

// OpenRange is OpenEntry for some of a regular file's bytes. Nothing beyond them is fetched.
func (c *Client) OpenRange(ctx context.Context, entry metaclient.Entry, start, length int64) (*File, error) {
	return c.openPart(ctx, "", entry, start, start+length)
}

func (c *Client) openPart(ctx context.Context, path string, entry metaclient.Entry, start, end int64) (*File, error) {
	if !entry.Mode.IsDir() && !entry.Mode.IsRegular() {
		return nil, errSpecial
	}
	body := c.contentsOf(&entry)
	isListed := body.layout.Count(body.size) <= 1
	if body.size = min(end, body.size); !isListed {
		if err := body.loadFrom(ctx, start); err != nil {
			return nil, err
		}
	}
	f := &File{view: view{client: c, path: path, entry: entry, body: body}, offset: start}
	f.ctx, f.cancel = context.WithCancel(ctx)
	return f, nil
}

func (v *view) open(ctx context.Context) error {
	truncates := v.flags.has(os.O_TRUNC)
	if truncates && !v.flags.writable() {
		return fserr.New(fserr.ErrInvalid, "O_TRUNC needs O_WRONLY or O_RDWR")
	}
	if v.options.Unlink && !truncates {
		return fserr.New(fserr.ErrInvalid, "a file can take the place of another only with O_TRUNC")
	}
	switch err := v.find(ctx); {
	case errors.Is(err, metaclient.ErrCreatable):
		v.startNew()
		return nil
	case err != nil:
		return err
	case v.options.IfAbsent:
		return syscall.EEXIST
	case v.entry.Mode.IsDir() && (v.flags.writable() || v.flags.has(os.O_CREATE)):
		return syscall.EISDIR
	case !v.entry.Mode.IsDir() && !v.entry.Mode.IsRegular() && !v.options.Unlink:
		return errSpecial
	case v.options.IfVersion != 0 && v.options.IfVersion != v.entry.Version:
		return fserr.ErrConflict
	}
	if v.options.Unlink {
		opened := v.entry.FileVersion
		v.entry = newEntry(*cmp.Or(v.options.CreateMode, new(uint32(0o644))))
		v.entry.FileVersion = opened
	}
	if truncates {
		v.body = v.client.newContents(v.path)
		v.body.changed = true
	}
	return nil
}

// find looks the file up, with only those extents that the flags can need.
func (v *view) find(ctx context.Context) (err error) {
	l := &wire.Lookup{NoFollow: v.options.IfAbsent || v.options.Unlink, ToCreate: v.mayCreate()}
	if v.options.IfAbsent || v.flags.has(os.O_TRUNC) {
		reply, err := v.client.meta.Lookup(ctx, v.path, l)
		if err == nil {
			v.entry = metaclient.NewEntry(reply.Entry)
		}
		return err
	}
	l.WithExtents = v.flags.readable() || !v.flags.has(os.O_APPEND)
	v.entry, v.body, err = v.client.load(ctx, v.path, l)
	return err
}

func newEntry(mode uint32) metaclient.Entry {
	now := time.Now().UnixNano()
	return metaclient.Entry{Mode: posixmode.FileMode(mode), Links: 1, MtimeNanos: now, CtimeNanos: now, AtimeNanos: now}
}

// startNew begins a file that does not exist. Nobody else sees it before its first commit.
func (v *view) startNew() {
	o := &v.options
	v.entry = newEntry(*o.CreateMode)
	v.body = v.client.newContents(v.path)
	if v.body.changed = true; !o.IfAbsent && !v.flags.has(os.O_TRUNC) {
		// Without O_TRUNC, the commit must not replace a file that someone else creates meanwhile.
		o.IfAbsent, o.followLink = true, true
		v.body.changed = !v.flags.has(os.O_APPEND)
	}
}
