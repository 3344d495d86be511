package mirror

import (
	"context"
	"errors"
	"io/fs"
	"path"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/transfer"
)

// Cluster is a target in a cluster. Its directory becomes a volume, and gets a snapshot whenever the copy is whole.
type Cluster struct {
	Client *client.Client
	Path   string
	// Name is how the user knows it.
	Name string
	// Keep is how many of those snapshots stay.
	Keep int
}

const wholePrefix = "mirrored-"

func (c Cluster) String() string { return c.Name }

func (c Cluster) readMark(ctx context.Context) ([]byte, error) {
	stored, err := c.Client.Getxattr(ctx, c.Path, transfer.MirrorXattr)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if !errors.Is(err, syscall.ENODATA) {
		return stored, err
	}
	if empty, err := c.isEmpty(ctx); empty || unlessMissing(err) != nil {
		return nil, err
	}
	return nil, errForeign
}

func (c Cluster) checkAbove(ctx context.Context, source []*client.Info) error {
	dir := c.Path
	info, err := c.Client.Stat(ctx, dir)
	for errors.Is(err, fs.ErrNotExist) && dir != "/" {
		dir = path.Dir(dir)
		info, err = c.Client.Stat(ctx, dir)
	}
	// From here it goes up by "..", since the path may lead through symbolic links.
	for below := uint64(0); err == nil && info.Inode() != below; info, err = c.Client.Stat(ctx, dir) {
		// Number and version are drawn from a cluster's own counter, so they also tell clusters apart.
		same := func(s *client.Info) bool { return s.Inode() == info.Inode() && s.Version() == info.Version() }
		if slices.ContainsFunc(source, same) {
			return errInSource
		}
		if _, err := c.Client.Getxattr(ctx, dir, transfer.MirrorXattr); err == nil && dir != c.Path {
			return errInMirror
		}
		below, dir = info.Inode(), dir+"/.."
	}
	return unlessMissing(err)
}

func (c Cluster) isEmpty(ctx context.Context) (bool, error) {
	for _, err := range c.Client.List(ctx, c.Path) {
		return false, err
	}
	return true, nil
}

func (c Cluster) writeMark(ctx context.Context, mark []byte) error {
	return c.Client.Setxattr(ctx, c.Path, transfer.MirrorXattr, mark, 0)
}

func unlessMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) {
		return nil
	}
	return err
}

func (c Cluster) remove(ctx context.Context, name string) error {
	return unlessMissing(c.Client.RemoveAll(ctx, c.Path+name))
}

func (c Cluster) rename(ctx context.Context, from, to string) error {
	if _, err := c.Client.Lstat(ctx, c.Path+from); err != nil {
		return unlessMissing(err)
	}
	if err := c.Client.MkdirAll(ctx, c.Path+path.Dir(to), 0o700); err != nil {
		return err
	}
	return c.Client.Rename(ctx, c.Path+from, c.Path+to)
}

func (c Cluster) fill(ctx context.Context, job *transfer.Job, from string) error {
	return job.Send(ctx, from, c.Client, c.Path)
}

func (c Cluster) finish(ctx context.Context) error {
	if err := c.Client.CreateSnapshot(ctx, c.Path, wholePrefix+time.Now().UTC().Format(stampFormat)); err != nil {
		return err
	}
	all, err := c.Client.Snapshots(ctx, c.Path)
	all = slices.DeleteFunc(all, func(s client.Snapshot) bool {
		return s.IsPart || !strings.HasPrefix(s.Name, wholePrefix)
	})
	for ; err == nil && len(all) > c.Keep; all = all[1:] {
		err = c.Client.RemoveSnapshot(ctx, c.Path, all[0].Name)
	}
	return err
}
