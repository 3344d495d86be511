package client

import (
	"context"
	"io/fs"
	"maps"
	"slices"
	"syscall"
	"time"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/posixmode"
	"github.com/flatdfs/flatdfs/internal/xattr"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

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

// Chtimes sets the modification time of what name leads to. SetAttrs can set the access time.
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

// SetAttrs changes several attributes in one step. Of the options it takes WithMode, WithOwner, WithModTime,
// WithAccessTime and WithXattrs. Like lchown, it changes a symbolic link itself, which has no mode.
func (c *Client) SetAttrs(ctx context.Context, name string, options ...WriteOption) error {
	o, err := gather(name, options)
	if err == nil && (o.IfAbsent || o.IfVersion != 0 || o.Unlink) {
		err = fserr.New(fserr.ErrInvalid,
			"attributes are set without conditions; give only options that start with With")
	}
	if err != nil {
		return pathError("setattrs", name, err)
	}
	set := &wire.SetAttr{Path: []byte(name), Attrs: o.Attrs(), NoFollow: true}
	return c.changePath(ctx, "setattrs", name, &wire.Request{Op: &wire.Request_SetAttr{SetAttr: set}})
}

// Lchown is Chown, but changes a symbolic link itself.
func (c *Client) Lchown(ctx context.Context, name string, uid, gid int) error {
	return c.SetAttrs(ctx, name, WithOwner(uid, gid))
}

// Xattrs returns all extended attributes of name. It does not follow a symbolic link.
func (c *Client) Xattrs(ctx context.Context, name string) (map[string][]byte, error) {
	attrs, err := c.xattrs(ctx, name, true)
	return attrs, pathError("xattrs", name, err)
}

func (c *Client) xattrs(ctx context.Context, name string, noFollow bool) (map[string][]byte, error) {
	reply, err := c.meta.Lookup(ctx, name, &wire.Lookup{NoFollow: noFollow, WithXattrs: true})
	if err != nil {
		return nil, err
	}
	set, err := xattr.Parse(reply.Entry.Xattrs)
	attrs := map[string][]byte{}
	for attr, value := range set.All() {
		attrs[attr] = []byte(value)
	}
	return attrs, err
}

// Getxattr returns one extended attribute of what name leads to, or fails with syscall.ENODATA.
func (c *Client) Getxattr(ctx context.Context, name, attr string) ([]byte, error) {
	attrs, err := c.xattrs(ctx, name, false)
	value, ok := attrs[attr]
	if err == nil && !ok {
		err = syscall.ENODATA
	}
	return value, pathError("getxattr", name, err)
}

// Listxattr returns the names of the extended attributes of what name leads to, in order.
func (c *Client) Listxattr(ctx context.Context, name string) ([]string, error) {
	attrs, err := c.xattrs(ctx, name, false)
	return slices.Sorted(maps.Keys(attrs)), pathError("listxattr", name, err)
}

// XattrFlag is a condition of Setxattr.
type XattrFlag int

// These have the values of XATTR_CREATE and XATTR_REPLACE on Linux. Zero is no condition.
const (
	// XattrCreate fails with fs.ErrExist if the attribute exists.
	XattrCreate XattrFlag = 1 << iota
	// XattrReplace fails with syscall.ENODATA if it does not.
	XattrReplace
)

// Setxattr sets one extended attribute of what name leads to. Its name may have
// 255 bytes, its value 64 KiB, and all of a file's together 96 KiB.
func (c *Client) Setxattr(ctx context.Context, name, attr string, value []byte, flag XattrFlag) error {
	if _, err := xattr.New(map[string][]byte{attr: value}); err != nil {
		return pathError("setxattr", name, err)
	}
	op := &wire.SetXattr{
		Path: []byte(name), Name: []byte(attr), Value: append([]byte{}, value...), // nil would remove it
		MustNotExist: flag&XattrCreate != 0, MustExist: flag&XattrReplace != 0,
	}
	return c.changePath(ctx, "setxattr", name, &wire.Request{Op: &wire.Request_SetXattr{SetXattr: op}})
}

// Removexattr removes one extended attribute of what name leads to, or fails with syscall.ENODATA.
func (c *Client) Removexattr(ctx context.Context, name, attr string) error {
	if _, err := xattr.New(map[string][]byte{attr: nil}); err != nil {
		return pathError("removexattr", name, err)
	}
	op := &wire.SetXattr{Path: []byte(name), Name: []byte(attr)}
	return c.changePath(ctx, "removexattr", name, &wire.Request{Op: &wire.Request_SetXattr{SetXattr: op}})
}
