package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"sync"
	"time"

	"github.com/flatdfs/flatdfs/client"
)

// Everything local is done by name within an *os.Root of its own directory, and
// a link that is in the way is replaced. So nothing is ever written through a link.

// partial matches the names that files have until they are complete.
var partial = regexp.MustCompile(`^\.flatdfs-[0-9a-f]{16}\.part$`)

func partialName() string { return fmt.Sprintf(".flatdfs-%016x.part", rand.Uint64()) }

// GetStream copies a file to w.
func (j *Job) GetStream(ctx context.Context, remote string, w io.Writer) error {
	f, err := j.client.Open(ctx, remote)
	if err != nil {
		return err
	}
	defer f.Abort()
	_, err = f.WriteTo(counting{w, j})
	return err
}

// Get copies a file, or with recursive a tree, out of FlatDFS.
func (j *Job) Get(ctx context.Context, remote, local string, recursive bool) error {
	info, err := j.client.Stat(ctx, remote)
	switch {
	case err != nil:
		return err
	case !info.IsDir():
		return j.getOne(ctx, info, local)
	case !recursive:
		return needsRecursive(remote)
	}
	return j.tree(ctx, func(ctx context.Context) error {
		if err := os.MkdirAll(local, 0o777); err != nil {
			return err
		}
		dir, err := os.OpenRoot(local)
		if err != nil {
			return err
		}
		return j.getEntries(ctx, info, dir, false)
	})
}

func (j *Job) getOne(ctx context.Context, info *client.Info, local string) error {
	there, err := os.Stat(local)
	switch {
	case err == nil && there.IsDir(), local != "" && os.IsPathSeparator(local[len(local)-1]):
		local = filepath.Join(local, info.Name())
	case err == nil && !there.Mode().IsRegular(): // such as /dev/null, which must not be replaced
		f, err := os.OpenFile(local, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		return cmp.Or(j.GetStream(ctx, info.Path(), f), f.Close())
	case err == nil: // the user named it, so follow a link as cp does
		if local, err = filepath.EvalSymlinks(local); err != nil {
			return err
		}
	}
	if err := os.MkdirAll(filepath.Dir(local), 0o777); err != nil {
		return err
	}
	dir, err := os.OpenRoot(filepath.Dir(local))
	if err != nil {
		return err
	}
	defer dir.Close()
	return j.getFile(ctx, info, dir, filepath.Base(local))
}

// getEntries fills a local directory, gives it its mode and time, and closes it.
func (j *Job) getEntries(ctx context.Context, info *client.Info, dir *os.Root, isNew bool) (err error) {
	defer dir.Close()
	if !isNew {
		prepareAgain(dir)
	}
	var entries sync.WaitGroup
	for entry, listErr := range j.client.List(ctx, info.Path()) {
		if err = cmp.Or(listErr, ctx.Err()); err != nil {
			break
		}
		switch entry.Type() {
		case fs.ModeDir:
			j.startDir(ctx, &entries, func() error { return j.getDir(ctx, entry, dir) })
		case fs.ModeSymlink:
			j.finished(ctx, j.getLink(entry, dir))
		default:
			if !isNew && j.hasAlready(entry, dir) {
				continue
			}
			j.startFile(ctx, &entries, entry.Size(), func() error { return j.getFile(ctx, entry, dir, entry.Name()) })
		}
	}
	entries.Wait()
	if err = cmp.Or(err, ctx.Err()); err != nil {
		return err
	}
	j.directories.Add(1)
	return at(dir, ".", cmp.Or(dir.Chtimes(".", time.Time{}, info.ModTime()), dir.Chmod(".", info.Mode())))
}

func (j *Job) hasAlready(info *client.Info, dir *os.Root) bool {
	there, err := dir.Lstat(info.Name())
	return err == nil && j.skips(info, there, localMode(info))
}

// prepareAgain undoes what an earlier run may have left: a read-only directory, and unfinished files.
// What fails here will fail again, with a better message, when a file is written.
func prepareAgain(dir *os.Root) {
	f, err := dir.Open(".")
	if err != nil {
		return
	}
	defer f.Close()
	if info, err := f.Stat(); err == nil && info.Mode()&0o700 != 0o700 {
		_ = f.Chmod(info.Mode() | 0o700)
	}
	for err == nil {
		var names []string
		names, err = f.Readdirnames(readDirStep)
		for _, name := range names {
			if partial.MatchString(name) {
				_ = dir.Remove(name)
			}
		}
	}
}

func (j *Job) getDir(ctx context.Context, info *client.Info, parent *os.Root) error {
	name := info.Name()
	err := parent.Mkdir(name, 0o700)
	isNew := err == nil
	if errors.Is(err, fs.ErrExist) {
		var there fs.FileInfo
		switch there, err = parent.Lstat(name); {
		case err != nil:
		case there.Mode().Type() == fs.ModeSymlink:
			err = cmp.Or(parent.Remove(name), parent.Mkdir(name, 0o700))
		case there.IsDir() && there.Mode()&0o700 != 0o700:
			err = parent.Chmod(name, there.Mode()|0o700)
		}
	}
	if err != nil {
		return at(parent, name, err)
	}
	dir, err := parent.OpenRoot(name)
	if err != nil {
		return at(parent, name, err)
	}
	return j.getEntries(ctx, info, dir, isNew)
}

func (j *Job) getLink(info *client.Info, dir *os.Root) error {
	temporary := partialName()
	err := dir.Symlink(info.LinkTarget(), temporary)
	if err == nil {
		err = setLinkTime(dir, temporary, info.ModTime())
	}
	if err = finish(dir, temporary, info.Name(), err); err == nil {
		j.copiedLink(filepath.Join(dir.Name(), info.Name()))
	}
	return at(dir, info.Name(), err)
}

func (j *Job) getFile(ctx context.Context, info *client.Info, dir *os.Root, name string) error {
	err := j.getVersion(ctx, info, dir, name)
	if errors.Is(err, client.ErrStale) { // it was replaced since it was listed
		if info, err = j.client.Stat(ctx, info.Path()); err == nil {
			err = j.getVersion(ctx, info, dir, name)
		}
	}
	if err == nil {
		j.files.Add(1)
	}
	return err
}

func (j *Job) getVersion(ctx context.Context, info *client.Info, dir *os.Root, name string) error {
	in, err := j.client.OpenEntry(ctx, info)
	if err != nil {
		return err
	}
	defer in.Abort()
	temporary := partialName()
	out, err := dir.OpenFile(temporary, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return at(dir, name, err)
	}
	if _, err = in.WriteTo(counting{out, j}); err == nil {
		err = at(dir, name, out.Chmod(localMode(info)))
	}
	if err = cmp.Or(err, at(dir, name, out.Close())); err == nil {
		err = at(dir, name, dir.Chtimes(temporary, time.Time{}, info.ModTime()))
	}
	if finishErr := finish(dir, temporary, name, err); err == nil {
		return at(dir, name, finishErr)
	}
	return err
}

// localMode drops setuid and setgid from someone else's file, since the copy is ours.
func localMode(info *client.Info) fs.FileMode {
	mode := info.Mode()
	if uid, gid := info.Owner(); mode&(fs.ModeSetuid|fs.ModeSetgid) != 0 && (uid != os.Getuid() || gid != os.Getgid()) {
		mode &^= fs.ModeSetuid | fs.ModeSetgid
	}
	return mode
}

// finish gives a complete file its name, and removes an incomplete one.
func finish(dir *os.Root, temporary, name string, err error) error {
	if err == nil {
		err = dir.Rename(temporary, name)
	}
	if err != nil {
		_ = dir.Remove(temporary)
	}
	return err
}

// at puts the path that the user knows into a local error.
func at(dir *os.Root, name string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("write %s: %w", filepath.Join(dir.Name(), name), cmp.Or(errors.Unwrap(err), err))
}
