package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/partial"
)

// deleteLocalExtras removes the local entries that the remote directory lacks. It removes nothing unless it could list
// the remote directory completely.
func (g *getter) deleteLocalExtras(ctx context.Context, info *client.Info, dir *localDir) error {
	keep := names{}
	for entry, err := range g.list(ctx, info) {
		if err != nil {
			return fmt.Errorf("%w; nothing in %s was copied or deleted", err, dir.path)
		}
		keep[entry.Name()] = true
	}
	_, err := g.emptyLocal(ctx, dir, keep)
	return err
}

// entriesBut returns a directory's entries, except those in keep. It reads them all before it returns, so that a caller
// that recurses does not hold a descriptor for each level of a deep tree.
func (d *localDir) entriesBut(keep names) (others []fs.DirEntry, err error) {
	err = d.use(func(root *os.Root) error {
		f, err := root.Open(".")
		if err == nil {
			defer f.Close()
		}
		for err == nil {
			var page []fs.DirEntry
			page, err = f.ReadDir(readDirStep)
			for _, entry := range page {
				if !keep[entry.Name()] {
					others = append(others, entry)
				}
			}
		}
		if errors.Is(err, io.EOF) {
			return nil
		}
		return d.explain(".", err)
	})
	return others, err
}

// emptyLocal removes a directory's entries, except those in keep and those that are excluded. It reports whether every
// entry outside keep is gone.
func (g *getter) emptyLocal(ctx context.Context, dir *localDir, keep names) (all bool, err error) {
	others, err := dir.entriesBut(keep)
	if err != nil {
		return false, err
	}
	all = true
	for _, entry := range others {
		if ctx.Err() != nil {
			return false, ctx.Err()
		}
		gone, err := g.deleteLocal(ctx, dir, entry.Name(), entry.IsDir())
		g.recordResult(ctx, err)
		all = all && gone
	}
	return all, nil
}

// deleteLocal removes an entry with all below it, except what is excluded or is being written by another process. It
// never follows a link.
func (g *getter) deleteLocal(ctx context.Context, parent *localDir, name string, isDir bool) (gone bool, err error) {
	if g.Exclude.match(parent.relativeOf(name), isDir) || partial.InUse(name) {
		return false, nil
	}
	if isDir {
		err := parent.use(func(root *os.Root) error {
			there, err := root.Lstat(name)
			if isDir = err == nil && there.IsDir(); isDir && !g.dry() {
				makeWritable(root, name, there)
			}
			return nil
		})
		if err != nil {
			return false, err
		}
	}
	if isDir { // checked again above, since a link may have replaced it after the listing
		if all, err := g.emptyLocal(ctx, parent.child(name), nil); !all {
			return false, err
		}
	}
	err = g.removeLocal(parent, name)
	return err == nil, err
}

func (g *getter) removeLocal(parent *localDir, name string) error {
	if g.skipForDryRun(Delete, parent.pathOf(name)) {
		return nil
	}
	return parent.use(func(root *os.Root) error {
		if err := root.Remove(name); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("delete %s: %w", parent.pathOf(name), cmp.Or(errors.Unwrap(err), err))
		}
		return nil
	})
}

// clearLocalDir removes a directory that is in the way of a file or link. One that is not empty is removed only if
// Options.Delete is set.
func (g *getter) clearLocalDir(ctx context.Context, parent *localDir, name string) error {
	dir := parent.child(name)
	if g.Exclude.match(dir.relative, true) {
		return excludedInTheWay(dir.path)
	}
	if g.Delete {
		if gone, err := g.deleteLocal(ctx, parent, name, true); gone || err != nil {
			return err
		}
		return g.directoryInTheWay(dir.path)
	}
	if entries, err := dir.entriesBut(nil); err != nil {
		return err
	} else if len(entries) > 0 {
		return g.directoryInTheWay(dir.path)
	}
	return g.removeLocal(parent, name)
}
