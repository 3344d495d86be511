package client

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"iter"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/metaclient"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// listing reads a directory a page at a time. It follows the directory if that is renamed.
type listing struct {
	dir   *Info
	page  []*wire.Entry
	after string
	done  bool
}

// next returns io.EOF after the last entry.
func (l *listing) next(ctx context.Context, c *Client) (*Info, error) {
	if !l.dir.IsDir() {
		return nil, syscall.ENOTDIR
	}
	for len(l.page) == 0 {
		if l.done {
			return nil, io.EOF
		}
		page, more, err := c.meta.List(ctx, l.dir.entry.Inode, l.after)
		if err != nil {
			return nil, err
		}
		l.page, l.done = page, !more
	}
	e := l.page[0]
	path := join(l.dir.path, string(e.Name))
	l.page, l.after = l.page[1:], path[len(path)-len(e.Name):]
	return &Info{path: path, name: l.after, entry: metaclient.NewEntry(e)}, nil
}

// List yields the entries of a directory in the byte order of their names, in
// bounded memory. An error is the last thing yielded. Each entry that exists
// throughout the listing is yielded once.
func (c *Client) List(ctx context.Context, name string) iter.Seq2[*Info, error] {
	return func(yield func(*Info, error) bool) {
		dir, err := c.stat(ctx, name, &wire.Lookup{})
		for l := (listing{dir: dir}); err == nil; {
			var entry *Info
			if entry, err = l.next(ctx, c); err == nil && !yield(entry, nil) {
				return
			}
		}
		if !errors.Is(err, io.EOF) {
			yield(nil, pathError("list", name, err))
		}
	}
}

// WalkFunc is called by Walk. It follows the rules of [fs.WalkDirFunc],
// including fs.SkipDir and fs.SkipAll.
type WalkFunc func(path string, info *Info, err error) error

// Walk calls visit for root and everything below it, each directory before its
// entries and those in order. It does not follow symbolic links.
func (c *Client) Walk(ctx context.Context, root string, visit WalkFunc) error {
	info, err := c.Lstat(ctx, root)
	if err != nil {
		err = visit(root, nil, err)
	} else {
		err = c.walk(ctx, info, visit)
	}
	if errors.Is(err, fs.SkipDir) || errors.Is(err, fs.SkipAll) {
		return nil
	}
	return err
}

func (c *Client) walk(ctx context.Context, info *Info, visit WalkFunc) error {
	err := visit(info.path, info, nil)
	if !info.IsDir() {
		return err
	}
	for l := (listing{dir: info}); err == nil; {
		entry, listErr := l.next(ctx, c)
		if errors.Is(listErr, io.EOF) {
			break
		}
		if listErr != nil {
			err = visit(info.path, info, pathError("list", info.path, listErr))
			break
		}
		err = c.walk(ctx, entry, visit)
	}
	if errors.Is(err, fs.SkipDir) {
		return nil
	}
	return err
}
