package main

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/flatdfs/flatdfs/client"
)

// A move is a rename between two volumes, done in steps. After each of them, the source or the target is whole under
// its own name.
type move struct {
	client   *client.Client
	from, to string // without symbolic links, so that no step changes where they lead
	isDir    bool
	before   survey
}

func moveAcrossVolumes(ctx context.Context, c *client.Client, from, to string) error {
	m, err := planMove(ctx, c, from, to)
	if err == nil {
		err = m.copy(ctx)
	}
	if err == nil {
		err = m.removeSource(ctx)
	}
	if err != nil {
		return &os.LinkError{Op: "move", Old: from, New: to, Err: err}
	}
	return nil
}

// planMove changes nothing. It refuses what a rename would, and a source that is or holds a volume.
func planMove(ctx context.Context, c *client.Client, from, to string) (_ *move, err error) {
	m := &move{client: c}
	if m.from, err = realEntry(ctx, c, from); err != nil {
		return nil, err
	}
	if m.to, err = realEntry(ctx, c, to); err != nil {
		return nil, err
	}
	source, err := c.Lstat(ctx, m.from)
	if err != nil {
		return nil, err
	}
	if m.isDir = source.IsDir(); !m.isDir && (strings.HasSuffix(from, "/") || strings.HasSuffix(to, "/")) {
		return nil, syscall.ENOTDIR
	}
	if err := m.checkTarget(ctx); err != nil {
		return nil, err
	}
	m.before, err = surveyTree(ctx, c, m.from)
	return m, err
}

// checkTarget only saves work: the step that gives the copy its name makes the same checks.
func (m *move) checkTarget(ctx context.Context) error {
	target, err := m.client.Lstat(ctx, m.to)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case m.isDir && !target.IsDir():
		return syscall.ENOTDIR
	case !m.isDir && target.IsDir():
		return syscall.EISDIR
	case !m.isDir:
		return nil
	case target.IsVolume():
		return fmt.Errorf("%s is a volume, which nothing replaces; to move into it, leave out -T", m.to)
	}
	for _, err := range m.client.List(ctx, m.to) {
		if err == nil {
			err = syscall.ENOTEMPTY
		}
		return err
	}
	return nil
}

// copy makes the target appear whole, in one step.
func (m *move) copy(ctx context.Context) error {
	if !m.isDir {
		return m.client.Clone(ctx, m.from, m.to)
	}
	staged := temporaryBeside(m.to)
	err := m.client.Clone(ctx, m.from, staged)
	if err == nil {
		err = m.relink(ctx, staged)
	}
	if err == nil {
		err = m.client.Rename(ctx, staged, m.to)
	}
	if err != nil && m.client.RemoveAll(context.WithoutCancel(ctx), staged) != nil {
		warn(fmt.Errorf("note: an unfinished copy may be left; remove it with: flatdfs rm -rf %s", staged))
	}
	return err
}

// relink joins the files of a clone that were hard links to each other in its source.
func (m *move) relink(ctx context.Context, root string) error {
	links, linkCtx := errgroup.WithContext(ctx)
	links.SetLimit(parallelChanges)
	for name, first := range m.before.firstName {
		links.Go(func() error {
			if err := m.client.Remove(linkCtx, root+name); err != nil {
				return err
			}
			return m.client.Link(linkCtx, root+first, root+name)
		})
	}
	if err := links.Wait(); err != nil {
		return err
	}
	var times errgroup.Group
	times.SetLimit(parallelChanges)
	for dir, mtime := range m.before.dirTimes {
		times.Go(func() error { return m.client.Chtimes(ctx, root+dir, mtime) })
	}
	return times.Wait()
}

// removeSource removes the source unless it has changed since the plan. It first takes the source's name away.
// Otherwise a file that was written behind the walk that compares would be removed unseen.
func (m *move) removeSource(ctx context.Context) error {
	aside, steady := temporaryBeside(m.from), context.WithoutCancel(ctx)
	if err := m.client.RenameNoReplace(steady, m.from, aside); errors.Is(err, client.ErrUnknownOutcome) {
		return fmt.Errorf("the copy is made, but the source is left, perhaps as %s: %w", aside, err)
	} else if err != nil {
		return fmt.Errorf("the copy is made, but the source was not removed: %w", err)
	}
	after, err := surveyTree(ctx, m.client, aside)
	if err == nil && after.digest == m.before.digest {
		if err := m.client.RemoveAll(steady, aside); err != nil {
			return fmt.Errorf("the copy is made, but the source may be left as %s: %w", aside, err)
		}
		return nil
	}
	kept := m.from
	if m.client.RenameNoReplace(steady, aside, m.from) != nil {
		kept = aside
	}
	if err != nil {
		err = fmt.Errorf("the copy is made, but the source could not be compared, and is kept as %s: %w", kept, err)
	} else {
		err = fmt.Errorf("the source changed while it was copied, and is kept as %s; the copy may lack the changes, "+
			"so stop what writes there, remove %s, and move it again", kept, m.to)
	}
	if ctx.Err() != nil { // the command would say only that it was interrupted
		warn(err)
	}
	return err
}

func temporaryBeside(name string) string {
	return path.Join(path.Dir(name), ".flatdfs-mv-"+rand.Text())
}

// survey is what one walk finds out about a tree. Its paths are relative to the top, and start with a slash.
type survey struct {
	// digest differs after any change to names, contents or attributes, except a rename of the top.
	digest [sha256.Size]byte
	// firstName has, for each further name of a file, the first one in the tree.
	firstName map[string]string
	// dirTimes has the modification times of the directories that hold those further names.
	dirTimes map[string]time.Time
}

func surveyTree(ctx context.Context, c *client.Client, root string) (survey, error) {
	s := survey{firstName: map[string]string{}, dirTimes: map[string]time.Time{}}
	hash, names := sha256.New(), map[uint64]string{}
	var dirTimes []time.Time // of the directories above the entry, by depth
	err := c.Walk(ctx, root, func(full string, info *client.Info, err error) error {
		if err != nil {
			return err
		}
		if info.IsVolume() {
			return fmt.Errorf("%s is a volume, which cannot move into another; "+
				"create one there with flatdfs volume create, and move what it holds", full)
		}
		name := strings.TrimPrefix(full, root)
		uid, gid := info.Owner()
		fmt.Fprintf(hash, "%q %d %d %d %d %d %d %d ", name, info.Inode(), info.Version(), info.Mode(), uid, gid,
			info.ModTime().UnixNano(), info.AccessTime().UnixNano())
		if name != "" {
			fmt.Fprintln(hash, info.ChangeTime().UnixNano())
		} else if info.HasXattrs() { // a rename moves the change time of the top, so that says nothing
			attrs, err := c.Xattrs(ctx, full)
			if err != nil {
				return err
			}
			fmt.Fprintf(hash, "%q\n", attrs)
		}
		switch depth := strings.Count(name, "/"); {
		case info.IsDir():
			dirTimes = append(dirTimes[:depth], info.ModTime())
		case info.Links() < 2:
		case names[info.Inode()] == "":
			names[info.Inode()] = name
		default:
			s.firstName[name], s.dirTimes[path.Dir(name)] = names[info.Inode()], dirTimes[depth-1]
		}
		return nil
	})
	hash.Sum(s.digest[:0])
	return s, err
}
