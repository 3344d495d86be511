package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"os"
	"path"
	"path/filepath"
	"sync"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/flush"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/partial"
)

// getter is a job with a local directory to write into.
type getter struct {
	*Job
	top     *localDir
	systems fileSystems
	staged  chan stagedEntry
}

// into creates the local directory if it is missing, and calls get with a getter for it. many says whether get will
// write many files, which decides how they are flushed.
func (j *Job) into(local string, many bool, get func(*getter) error) error {
	g := &getter{Job: j, top: &localDir{relative: ".", path: local, plan: j.Plan}}
	g.systems.many, g.systems.open = many, map[device]*flush.FileSystem{}
	defer g.systems.close()
	switch there, err := os.Stat(local); {
	case err == nil && !there.IsDir():
		return notDirectory(local)
	case errors.Is(err, fs.ErrNotExist) && j.skipForDryRun(Mkdir, local):
		g.top.isNew = true
		return get(g)
	}
	if err := flush.MkdirAll(local); err != nil {
		return err
	}
	root, err := os.OpenRoot(local)
	if err != nil {
		return err
	}
	defer root.Close()
	g.top.top = root
	if err := g.findFileSystem(g.top, root); err != nil {
		return err
	}
	return get(g)
}

func (g *getter) findFileSystem(dir *localDir, root *os.Root) (err error) {
	if !g.dry() {
		dir.fs, err = g.systems.of(root)
	}
	return dir.explain(".", err)
}

// Get copies a file or a tree out of FlatDFS. What it reports as done is flushed.
func (j *Job) Get(ctx context.Context, remote, local string) error {
	defer j.lostAttributes.note(j.report)
	info, err := j.client.Stat(ctx, remote)
	switch {
	case err != nil:
		return err
	case !info.IsDir():
		return j.getOne(ctx, info, local)
	case !j.Recursive:
		return needsRecursive(remote)
	}
	return j.many(ctx, func(ctx context.Context) error {
		return j.into(local, true, func(g *getter) error {
			if there, err := os.Stat(local); err == nil && !g.dry() {
				makeWritable(g.top.top, ".", there)
			}
			return g.withPublisher(ctx, func() error { return g.getEntries(ctx, info, g.top) })
		})
	})
}

// GetInto copies files and trees into a local directory, each under its own name.
func (j *Job) GetInto(ctx context.Context, remotes []string, local string) error {
	if len(remotes) == 1 { // Get flushes a single file by itself, which is cheaper than flushing the file system
		if info, err := j.client.Stat(ctx, remotes[0]); err != nil {
			return err
		} else if !info.IsDir() || !j.Recursive {
			return j.Get(ctx, remotes[0], local)
		}
	}
	defer j.lostAttributes.note(j.report)
	if there, err := os.Stat(local); (err != nil || !there.IsDir()) && !endsInSeparator(local) {
		return cannotTakeSeveral(local)
	}
	return j.many(ctx, func(ctx context.Context) error {
		return j.into(local, true, func(g *getter) error {
			return g.withPublisher(ctx, func() error { g.getNamed(ctx, remotes); return nil })
		})
	})
}

func endsInSeparator(local string) bool {
	return local != "" && os.IsPathSeparator(local[len(local)-1])
}

func (g *getter) getNamed(ctx context.Context, remotes []string) {
	finals := make([]string, len(remotes))
	for i, remote := range remotes {
		finals[i] = path.Base(path.Clean("/" + remote))
	}
	if !g.dry() {
		partial.RemoveFor(g.top.top, finals...)
	}
	var entries sync.WaitGroup
	taken := names{}
	for i, remote := range remotes {
		name := finals[i]
		info, err := g.client.Stat(ctx, remote)
		if err == nil {
			err = taken.claim(remote, name)
		}
		switch {
		case err != nil:
			g.recordResult(ctx, err)
		case g.Exclude.match(name, info.IsDir()):
		case info.IsDir() && !g.Recursive:
			g.recordResult(ctx, needsRecursive(remote))
		case info.IsDir():
			g.startDir(ctx, &entries, func() error { return g.getDir(ctx, info, g.top, name, false) })
		default:
			g.startFile(ctx, &entries, info.Size(), func() error {
				return g.getNamedFile(ctx, stagedEntry{dir: g.top, name: name, source: info})
			})
		}
	}
	entries.Wait()
	if !g.dry() {
		g.staged <- stagedEntry{dir: g.top}
	}
}

func (j *Job) getOne(ctx context.Context, info *client.Info, local string) error {
	there, err := os.Stat(local)
	switch {
	case j.Exclude.match(info.Name(), false):
		return nil
	case err == nil && there.IsDir(), endsInSeparator(local):
		local = filepath.Join(local, info.Name())
	case err == nil && !there.Mode().IsRegular(): // such as /dev/null, which must not be replaced
		return j.getIntoSpecial(ctx, info, local)
	case err == nil: // the user named it, so follow a link as cp does
		if local, err = filepath.EvalSymlinks(local); err != nil {
			return err
		}
	}
	if j.skipForDryRun(Copy, local) {
		return nil
	}
	return j.into(filepath.Dir(local), false, func(g *getter) error {
		root, name := g.top.top, filepath.Base(local)
		partial.RemoveFor(root, name)
		s, err := g.stage(ctx, root, stagedEntry{dir: g.top, name: name, source: info}, g.client.Stat)
		if err != nil {
			return err
		}
		if err := g.systems.commit(); err != nil {
			s.discard()
			return err
		}
		if err := s.rename(root); err != nil {
			return err
		}
		return g.systems.commit() // flushes the file's directory, and so makes the rename durable
	})
}

func (j *Job) getIntoSpecial(ctx context.Context, info *client.Info, local string) error {
	if !info.Mode().IsRegular() {
		return fmt.Errorf("%s is %s, so it has no bytes to write into %s; name another target",
			info.Path(), specialKind(info.Mode()), local)
	}
	if j.skipForDryRun(Copy, local) {
		return nil
	}
	f, err := os.OpenFile(local, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	return cmp.Or(j.GetStream(ctx, info.Path(), f), flush.Stream(f), f.Close())
}

// list yields the entries of the directory that info describes. It does not go by the path, which would follow a link
// if one had replaced the directory in the meantime.
func (j *Job) list(ctx context.Context, info *client.Info) iter.Seq2[*client.Info, error] {
	return func(yield func(*client.Info, error) bool) {
		dir, err := j.client.OpenEntry(ctx, info)
		if err == nil {
			defer dir.Abort()
		}
		for err == nil {
			var page []fs.DirEntry
			page, err = dir.ReadDir(readDirStep)
			for _, entry := range page {
				if !yield(entry.(*client.Info), nil) {
					return
				}
			}
		}
		if !errors.Is(err, io.EOF) {
			yield(nil, err)
		}
	}
}

// getEntries fills a local directory, which then gets its attributes.
func (g *getter) getEntries(ctx context.Context, info *client.Info, dir *localDir) error {
	var entries sync.WaitGroup
	var postponed []func() error
	err := dir.use(func(root *os.Root) error {
		if err := g.prepare(ctx, info, dir, root); err != nil {
			return err
		}
		cases := caseCollisions{capitalized: map[string]string{}}
		cases.ignoresCase = sync.OnceValue(func() bool { return !g.dry() && ignoresCase(root) })
		listed := dir.plan
		if !listed.coversAll() && cases.ignoresCase() { // a new name can collide with one that has not changed
			listed = nil
		}
		for entry, err := range g.planned(ctx, info, listed) {
			if err = cmp.Or(err, ctx.Err()); err != nil {
				return err
			}
			if g.Exclude.match(dir.relativeOf(entry.Name()), entry.IsDir()) {
				continue
			}
			switch err := cases.check(dir, entry.Name()); {
			case err != nil:
				g.recordResult(ctx, err)
			case !dir.plan.coversAll() && dir.plan.child(entry.Name()) == nil:
			case entry.IsDir():
				getDir := func() error { return g.getDir(ctx, entry, dir, entry.Name(), true) }
				if !g.tryStartDir(ctx, &entries, getDir) {
					postponed = append(postponed, getDir)
				}
			default:
				g.startGet(ctx, &entries, stagedEntry{dir: dir, name: entry.Name(), source: entry}, root)
			}
		}
		return nil
	})
	for _, getDir := range postponed {
		g.startDir(ctx, &entries, getDir)
	}
	entries.Wait()
	if err = cmp.Or(err, ctx.Err()); err != nil || g.dry() {
		return err
	}
	if err := g.getDirXattrs(ctx, info, dir); err != nil {
		g.recordResult(ctx, err)
	}
	g.directories.Add(1)
	g.staged <- stagedEntry{dir: dir, source: info}
	return nil
}

// prepare removes abandoned partial files from a directory and, with Delete, the entries that the source lacks.
// Deleting must come before copying. On a target that ignores case, a local "README" can be found up to date for the
// source's "readme", and a later delete would remove it as an extra.
func (g *getter) prepare(ctx context.Context, info *client.Info, dir *localDir, root *os.Root) error {
	if err := g.findFileSystem(dir, root); err != nil || dir.isNew {
		return err
	}
	if !dir.plan.coversAll() { // nothing would bring back a file of the source that has such a name
		partial.RemoveIf(root, func(name string) bool {
			_, err := g.client.Lstat(ctx, joinRemote(info.Path(), name))
			return errors.Is(err, fs.ErrNotExist)
		})
	} else if !g.dry() {
		partial.RemoveAll(root)
	}
	if g.Delete && dir.plan.coversAll() {
		return g.deleteLocalExtras(ctx, info, dir)
	}
	return nil
}

// getDir copies a directory. If a file or a link has its name, that is deleted if replace is set, and is an error
// otherwise.
func (g *getter) getDir(ctx context.Context, info *client.Info, parent *localDir, name string, replace bool) error {
	dir := parent.child(name)
	err := parent.use(func(root *os.Root) error {
		there, err := parent.lstat(root, name)
		switch {
		case err != nil:
			return err
		case there == nil:
		case there.IsDir():
			if !g.dry() {
				makeWritable(root, name, there)
			}
			return nil
		case !replace:
			return notDirectory(dir.path)
		default:
			if _, err := g.deleteLocal(ctx, parent, name, false); err != nil {
				return err
			}
		}
		if dir.isNew, dir.plan = true, nil; g.skipForDryRun(Mkdir, dir.path) {
			dir.top = nil
			return nil
		}
		return parent.explain(name, root.Mkdir(name, 0o700))
	})
	if err != nil {
		return err
	}
	return g.getEntries(ctx, info, dir)
}
