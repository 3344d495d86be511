package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"sync/atomic"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
)

// parallelChanges is how many changes to a tree are under way at once, so that they share the master's flushes.
const parallelChanges = 32

func newCp() *cobra.Command {
	var recursive, noTargetDir bool
	cmd := &cobra.Command{
		Use:   "cp [-rT] FROM... TO",
		Short: "Copy files or trees within FlatDFS, without copying their bytes",
		Long: `Copy files or trees within FlatDFS. A copy is a clone: it shares the blocks of its source
and has its attributes, and afterwards neither affects the other. If TO is a directory, FROM
is copied into it. A tree is merged into one that exists. For local files, see put and get.`,
		Example:           "  flatdfs cp /photos/cat.jpg /shared/\n  flatdfs cp -r /datasets/v1 /datasets/v2",
		ValidArgsFunction: remoteAt(),
		Args:              cobra.MinimumNArgs(2),
		RunE: withClient(func(cmd *cobra.Command, c *client.Client, args []string) error {
			return forEachSource(cmd, c, args, noTargetDir, "copied", func(from, to string) error {
				return clone(cmd.Context(), c, from, to, recursive)
			})
		}),
	}
	cmd.Flags().BoolVarP(&recursive, "recursive", "r", false, "copy directories, and copy symbolic links as links")
	addLetter(cmd, "R", &recursive)
	addNoTargetDir(cmd, &noTargetDir)
	addIgnoredLetters(cmd, "f", "p")
	return cmd
}

func clone(ctx context.Context, c *client.Client, from, to string, recursive bool) error {
	stat := c.Stat
	if recursive {
		stat = c.Lstat
	}
	source, err := stat(ctx, from)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%w; cp copies within FlatDFS, and put copies local files in", err)
	case err != nil:
		return err
	case !source.IsDir():
		return cloneFile(ctx, c, source, to)
	case !recursive:
		return fmt.Errorf("%s is a directory; to copy it with all that it holds, add -r", from)
	}
	return cloneTree(ctx, c, from, to)
}

// cloneFile copies anything but a directory. As in cp, a regular file goes through a symbolic link at to.
func cloneFile(ctx context.Context, c *client.Client, source *client.Info, to string) (err error) {
	from := source.Path()
	if source.Type() != fs.ModeSymlink {
		if from, err = realPath(ctx, c, from); err != nil {
			return err
		}
	}
	target, err := c.Lstat(ctx, to)
	if err == nil && target.Type() == fs.ModeSymlink && source.Mode().IsRegular() {
		if target, err = c.Stat(ctx, to); errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("%s is a symbolic link that leads nowhere; remove it, or copy to where it points", to)
		} else if err == nil {
			to, err = realPath(ctx, c, to)
		}
	} else if err == nil && source.Type() == fs.ModeSymlink && target.Type() != fs.ModeSymlink {
		// A link must not replace the file that it leads to.
		if file, err := c.Stat(ctx, from); err == nil {
			source = file
		}
	}
	switch {
	case errors.Is(err, fs.ErrNotExist) && strings.HasSuffix(to, "/"):
		return fmt.Errorf("there is no directory %s; create it with: flatdfs mkdir -p", to)
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		return err
	case err == nil && target.Inode() == source.Inode():
		return fmt.Errorf("%s and %s are the same file", source.Path(), target.Path())
	}
	return c.Clone(ctx, from, to)
}

func cloneTree(ctx context.Context, c *client.Client, from, to string) error {
	realFrom, err := realPath(ctx, c, from)
	if err != nil {
		return err
	}
	realTo, err := realPath(ctx, c, to)
	if err != nil {
		return err
	}
	if strings.HasPrefix(realTo+"/", inside(realFrom, "")) {
		return fmt.Errorf("%s cannot be copied into itself, as %s; choose a target outside it", from, to)
	}
	target, err := c.Stat(ctx, to)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return c.Clone(ctx, realFrom, to)
	case err != nil:
		return err
	case !target.IsDir():
		return errNotReplaced(from, to)
	}
	m := merger{client: c}
	m.clones.SetLimit(parallelChanges)
	err = errors.Join(m.merge(ctx, realFrom, realTo), m.clones.Wait(), ctx.Err())
	if failed := m.failed.Load(); err == nil && failed > 0 {
		return fmt.Errorf("%s of %s could not be copied", words.Count(failed, "entry", "entries"), from)
	}
	return err
}

func errNotReplaced(dir, target string) error {
	return fmt.Errorf("the directory %s cannot replace %s, which is not one; remove that first", dir, target)
}

// merger copies a tree into one that exists. It follows no symbolic link in either.
type merger struct {
	client *client.Client
	clones errgroup.Group
	failed atomic.Int64
}

// merge reports the entries that fail and goes on. It returns an error only if a directory cannot be listed.
func (m *merger) merge(ctx context.Context, from, to string) error {
	for entry, err := range m.client.List(ctx, from) {
		if err != nil {
			return err
		}
		name := inside(to, entry.Name())
		var target *client.Info
		if err = fs.ErrNotExist; entry.IsDir() {
			target, err = m.client.Lstat(ctx, name)
		}
		switch {
		case errors.Is(err, fs.ErrNotExist):
			m.clones.Go(func() error {
				m.report(ctx, m.client.Clone(ctx, entry.Path(), name))
				return nil
			})
		case err != nil:
			m.report(ctx, err)
		case !target.IsDir():
			m.report(ctx, errNotReplaced(entry.Path(), name))
		default:
			m.report(ctx, m.merge(ctx, entry.Path(), name))
		}
		if ctx.Err() != nil {
			break
		}
	}
	return nil
}

func (m *merger) report(ctx context.Context, err error) {
	if err != nil && ctx.Err() == nil {
		m.failed.Add(1)
		warn(err)
	}
}
