package client

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"path"
	"time"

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
// is. It returns nil if name does not exist.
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
// file with a file, and an empty directory with a directory.
func (c *Client) Rename(ctx context.Context, from, to string) error {
	op := &wire.Rename{From: []byte(from), To: []byte(to)}
	return c.changeTwo(ctx, "rename", from, to, &wire.Request{Op: &wire.Request_Rename{Rename: op}})
}

// Symlink creates name as a symbolic link to target. An absolute target starts
// at the root of FlatDFS. Of the options, it takes WithModTime, WithOwner and
// IfAbsent, which always holds.
func (c *Client) Symlink(ctx context.Context, target, name string, options ...WriteOption) error {
	o, err := gather(name, options)
	if err == nil && (o.Mode != nil || o.IfVersion != 0) {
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

// Chmod sets the permission, setuid, setgid and sticky bits of what name leads to.
func (c *Client) Chmod(ctx context.Context, name string, mode fs.FileMode) error {
	return c.setAttr(ctx, "chmod", name, &wire.Attrs{Mode: new(posixmode.Bits(mode))})
}

// Chown sets both the owner and the group of what name leads to.
func (c *Client) Chown(ctx context.Context, name string, uid, gid int) error {
	owner, err := toOwner(uid, gid)
	if err != nil {
		return pathError("chown", name, err)
	}
	return c.setAttr(ctx, "chown", name, &wire.Attrs{Owner: owner})
}

// Chtimes sets the modification time of what name leads to. No access time is kept.
func (c *Client) Chtimes(ctx context.Context, name string, mtime time.Time) error {
	nanos, err := toNanos(mtime)
	if err != nil {
		return pathError("chtimes", name, err)
	}
	return c.setAttr(ctx, "chtimes", name, &wire.Attrs{MtimeNanos: nanos})
}

func (c *Client) setAttr(ctx context.Context, op, name string, attrs *wire.Attrs) error {
	set := &wire.SetAttr{Path: []byte(name), Attrs: attrs}
	return c.changePath(ctx, op, name, &wire.Request{Op: &wire.Request_SetAttr{SetAttr: set}})
}
