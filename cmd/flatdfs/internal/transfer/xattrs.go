package transfer

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"syscall"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/internal/xattr"
)

const (
	// capabilityXattr gives a program privileges, so it is treated like setuid.
	capabilityXattr = "security.capability"
	// labelXattr is one that SELinux gives to every file, and that cannot be removed.
	labelXattr = "security.selinux"
)

// xattrs are the extended attributes of one entry.
type xattrs map[string][]byte

// isCopied leaves out the namespace system, as rsync -X does. It holds ACLs and the file system's own state.
func isCopied(name string) bool {
	return !strings.HasPrefix(name, "system.") && !isOfMirror(name) && (isRoot || name != labelXattr)
}

func (x xattrs) equal(other xattrs) bool { return maps.EqualFunc(x, other, bytes.Equal) }

func (x xattrs) has(name string) bool {
	_, found := x[name]
	return found
}

func (x xattrs) without(name string) xattrs {
	rest := maps.Clone(x)
	delete(rest, name)
	return rest
}

// matches reports whether x, which are local, are those of a source. A label that only x has does not count.
func (x xattrs) matches(source xattrs) bool {
	return x.equal(source) || x.without(labelXattr).equal(source)
}

// fitting returns as many of x as FlatDFS stores for one entry.
func (x xattrs) fitting() xattrs {
	var set xattr.Set
	fit := xattrs{}
	for _, name := range slices.Sorted(maps.Keys(x)) {
		if larger, err := set.With(name, new(string(x[name]))); err == nil {
			set, fit[name] = larger, x[name]
		}
	}
	return fit
}

// storableXattrs returns those of a local entry's attributes that the cluster can store, and notes if that is not all.
func (j *Job) storableXattrs(ctx context.Context, remote string, local xattrs) (storable xattrs, err error) {
	if len(local) == 0 {
		return nil, nil
	}
	if can, err := j.hasFormat2(ctx); err != nil {
		return nil, err
	} else if can {
		storable = local.fitting()
	}
	if len(storable) < len(local) {
		j.lostAttributes.add(lostXattrs, remote)
	}
	return storable, nil
}

// remoteXattrs returns the attributes of the entry that info describes. They are looked up by path, so it fails with
// client.ErrStale if the path now has other contents: one file's capabilities must not end up on the bytes of another.
func (j *Job) remoteXattrs(ctx context.Context, info *client.Info) (xattrs, error) {
	if info == nil || !info.HasXattrs() {
		return nil, nil
	}
	all, err := j.client.Xattrs(ctx, info.Path())
	if err != nil {
		return nil, err
	}
	now, err := j.client.Lstat(ctx, info.Path())
	if err == nil && now.Type() == fs.ModeSymlink && info.Type() != fs.ModeSymlink { // named on the command line
		if all, err = j.xattrsBehindLink(ctx, info.Path()); err == nil {
			now, err = j.client.Stat(ctx, info.Path())
		}
	}
	if err != nil {
		return nil, err
	}
	if now.Inode() != info.Inode() || info.Mode().IsRegular() && now.Version() != info.Version() {
		return nil, &fs.PathError{Op: "read", Path: info.Path(), Err: client.ErrStale}
	}
	maps.DeleteFunc(all, func(name string, _ []byte) bool { return !isCopied(name) })
	return all, nil
}

func (j *Job) xattrsBehindLink(ctx context.Context, remote string) (xattrs, error) {
	listed, err := j.client.Listxattr(ctx, remote)
	if err != nil {
		return nil, err
	}
	all := xattrs{}
	for _, name := range listed {
		if all[name], err = j.client.Getxattr(ctx, remote, name); err != nil {
			return nil, err
		}
	}
	return all, nil
}

// setXattrs calls set for each attribute that a local copy may have, and returns those that it did not get. Call it
// after chown and after the last write, which both clear capabilities, and before chmod, which may forbid it.
func setXattrs(
	wanted xattrs, hasOwner bool, set func(name string, value []byte) error,
) (lost []attribute, err error) {
	for _, name := range slices.Sorted(maps.Keys(wanted)) {
		what := lostCapabilities
		if name != capabilityXattr || hasOwner {
			if err := set(name, wanted[name]); err == nil {
				continue
			} else if !refusesXattr(err) {
				return nil, err
			}
			what = lostXattrs
		}
		if !slices.Contains(lost, what) {
			lost = append(lost, what)
		}
	}
	return lost, nil
}

// refusesXattr includes ENOSPC, which is how ext4 says that a file's attributes do not fit in one block.
func refusesXattr(err error) bool {
	return unlessRefused(err) == nil ||
		errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.E2BIG) || errors.Is(err, syscall.ERANGE)
}
