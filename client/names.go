package client

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"path"

	"github.com/flatdfs/flatdfs/internal/fileio"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/metaclient"
	"github.com/flatdfs/flatdfs/internal/posixmode"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

func (c *Client) stat(ctx context.Context, name string, l *wire.Lookup) (*Info, error) {
	reply, err := c.meta.Lookup(ctx, name, l)
	if err != nil {
		return nil, err
	}
	return &Info{path: name, name: path.Base(name), entry: metaclient.NewEntry(reply.Entry)}, nil
}

// Stat describes what name leads to, following symbolic links.
func (c *Client) Stat(ctx context.Context, name string) (*Info, error) {
	info, err := c.stat(ctx, name, &wire.Lookup{})
	return info, pathError("stat", name, err)
}

// Lstat is Stat, but describes a symbolic link itself.
func (c *Client) Lstat(ctx context.Context, name string) (*Info, error) {
	info, err := c.stat(ctx, name, &wire.Lookup{NoFollow: true})
	return info, pathError("lstat", name, err)
}

// Readlink returns where a symbolic link points.
func (c *Client) Readlink(ctx context.Context, name string) (string, error) {
	info, err := c.stat(ctx, name, &wire.Lookup{NoFollow: true})
	if err == nil && info.Type() != fs.ModeSymlink {
		err = fserr.New(fserr.ErrInvalid, "not a symbolic link")
	}
	if err != nil {
		return "", pathError("readlink", name, err)
	}
	return info.LinkTarget(), nil
}

func (c *Client) changePath(ctx context.Context, op, name string, request *wire.Request) error {
	err := fserr.CheckPath(name)
	if err == nil {
		err = c.meta.Change(ctx, request)
	}
	return pathError(op, name, err)
}

// Mkdir creates a directory, whose parent must exist. No umask applies.
func (c *Client) Mkdir(ctx context.Context, name string, perm fs.FileMode) error {
	return c.mkdir(ctx, name, perm, false)
}

// MkdirAll creates a directory and its missing parents, in one step. It does nothing if the directory exists.
func (c *Client) MkdirAll(ctx context.Context, name string, perm fs.FileMode) error {
	return c.mkdir(ctx, name, perm, true)
}

func (c *Client) mkdir(ctx context.Context, name string, perm fs.FileMode, parents bool) error {
	op := &wire.Mkdir{Path: []byte(name), Parents: parents, Attrs: &wire.Attrs{Mode: new(posixmode.Bits(perm))}}
	return c.changePath(ctx, "mkdir", name, &wire.Request{Op: &wire.Request_Mkdir{Mkdir: op}})
}

// Remove removes a file, a symbolic link or an empty directory.
func (c *Client) Remove(ctx context.Context, name string) error { return c.remove(ctx, name, false) }

// RemoveAll removes name and everything below it in one step, however much that
// is. It returns nil if name does not exist, and fails with syscall.EBUSY if it is or holds a volume.
func (c *Client) RemoveAll(ctx context.Context, name string) error {
	if err := c.remove(ctx, name, true); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func (c *Client) remove(ctx context.Context, name string, recursive bool) error {
	op := &wire.Remove{Path: []byte(name), Recursive: recursive}
	return c.changePath(ctx, "remove", name, &wire.Request{Op: &wire.Request_Remove{Remove: op}})
}

// Rename moves a file or a whole tree in one step. As in POSIX, it replaces a
// file with a file, and an empty directory with a directory. It fails with syscall.EXDEV if
// from and to are in different volumes.
func (c *Client) Rename(ctx context.Context, from, to string) error {
	op := &wire.Rename{From: []byte(from), To: []byte(to)}
	return c.changeTwo(ctx, "rename", from, to, &wire.Request{Op: &wire.Request_Rename{Rename: op}})
}

// RenameNoReplace is Rename, but fails with fs.ErrExist if to exists.
func (c *Client) RenameNoReplace(ctx context.Context, from, to string) error {
	op := &wire.Rename{From: []byte(from), To: []byte(to), NoReplace: true}
	return c.changeTwo(ctx, "rename", from, to, &wire.Request{Op: &wire.Request_Rename{Rename: op}})
}

// Exchange swaps two entries in one step. Both must exist, and they may be of different types.
func (c *Client) Exchange(ctx context.Context, a, b string) error {
	op := &wire.Rename{From: []byte(a), To: []byte(b), Exchange: true}
	return c.changeTwo(ctx, "exchange", a, b, &wire.Request{Op: &wire.Request_Rename{Rename: op}})
}

// Link creates newname as a hard link to oldname, which is not followed if it is a
// symbolic link. It fails with syscall.EXDEV if they are in different volumes.
func (c *Client) Link(ctx context.Context, oldname, newname string) error {
	op := &wire.Link{From: []byte(oldname), To: []byte(newname)}
	return c.changeTwo(ctx, "link", oldname, newname, &wire.Request{Op: &wire.Request_Link{Link: op}})
}

// Clone copies a file or a whole tree, with its attributes, without copying any bytes. Afterwards neither affects
// the other. It creates missing parents, works across volumes, and does not follow a symbolic link.
//
// The copy appears whole or not at all. Each file in it is of one instant, but a tree that changes meanwhile may be
// copied partly before and partly after a change. Hard links become separate files.
//
// A directory is never replaced, nor does it replace anything. Anything else replaces
// to, unless the option IfAbsent is given, which is the only one that Clone takes.
func (c *Client) Clone(ctx context.Context, from, to string, options ...WriteOption) error {
	o, err := gather(to, options)
	if err == nil && o != (fileio.Options{IfAbsent: o.IfAbsent}) {
		err = fserr.New(fserr.ErrInvalid, "a clone takes no option but IfAbsent")
	}
	if err = cmp.Or(fserr.CheckPath(from), err); err == nil {
		err = c.meta.Clone(ctx, from, to, o.IfAbsent)
	}
	if err != nil {
		return &os.LinkError{Op: "clone", Old: from, New: to, Err: err}
	}
	return nil
}

// Mknod creates a special file. The type in mode must be fs.ModeNamedPipe, fs.ModeSocket or fs.ModeDevice, the
// last with or without fs.ModeCharDevice. Only a device keeps major and minor. It takes the options of SetAttrs.
func (c *Client) Mknod(
	ctx context.Context, name string, mode fs.FileMode, major, minor uint32, options ...WriteOption,
) error {
	o, err := gather(name, append([]WriteOption{WithMode(mode)}, options...))
	if err == nil && (o.IfVersion != 0 || o.Unlink) {
		err = fserr.New(fserr.ErrInvalid, "a special file replaces nothing; leave out IfVersion and Unlinking")
	}
	if err != nil {
		return pathError("mknod", name, err)
	}
	op := &wire.Mknod{
		Path: []byte(name), Kind: metaclient.KindOf(mode), Device: &wire.Device{Major: major, Minor: minor},
		Attrs: o.Attrs(),
	}
	return c.changePath(ctx, "mknod", name, &wire.Request{Op: &wire.Request_Mknod{Mknod: op}})
}

// Symlink creates name as a symbolic link to target. An absolute target starts
// at the root of FlatDFS. Of the options, it takes those of SetAttrs but WithMode, and
// IfAbsent, which always holds.
func (c *Client) Symlink(ctx context.Context, target, name string, options ...WriteOption) error {
	o, err := gather(name, options)
	if err == nil && (o.Mode != nil || o.IfVersion != 0 || o.Unlink) {
		err = fserr.New(fserr.ErrInvalid, "a link has no mode, and replaces nothing; leave out WithMode and IfVersion")
	}
	if err != nil {
		return &os.LinkError{Op: "symlink", Old: target, New: name, Err: err}
	}
	op := &wire.Symlink{Path: []byte(name), Target: []byte(target), Attrs: o.Attrs()}
	return c.changeTwo(ctx, "symlink", target, name, &wire.Request{Op: &wire.Request_Symlink{Symlink: op}})
}

func (c *Client) changeTwo(ctx context.Context, op, first, second string, request *wire.Request) error {
	err := cmp.Or(fserr.CheckPath(first), fserr.CheckPath(second))
	if err == nil {
		err = c.meta.Change(ctx, request)
	}
	if err != nil {
		return &os.LinkError{Op: op, Old: first, New: second, Err: err}
	}
	return nil
}
