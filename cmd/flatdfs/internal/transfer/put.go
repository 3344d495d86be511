package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"
	"sync"

	"github.com/flatdfs/flatdfs/client"
)

// entry is a local file, link or directory, with the path that it gets in FlatDFS.
type entry struct {
	local, remote string
	relative      string // the path below the target, which exclude patterns match
	named         bool   // given on the command line, so it is followed if it is a link
}

func (e entry) child(name string) entry {
	return entry{
		local:  strings.TrimSuffix(e.local, string(filepath.Separator)) + string(filepath.Separator) + name,
		remote: joinRemote(e.remote, name), relative: path.Join(e.relative, name),
	}
}

// Put copies a file or a tree into FlatDFS.
func (j *Job) Put(ctx context.Context, local, remote string) error {
	defer j.lostAttributes.note(j.report)
	e := entry{local: local, remote: remote, named: true}
	info, err := os.Stat(local)
	switch {
	case err != nil:
		return err
	case info.IsDir():
		return j.many(ctx, func(ctx context.Context) error { return j.putTree(ctx, e, j.client.Stat) })
	case j.Exclude.match(filepath.Base(local), false):
		return nil
	}
	if there, err := j.client.Stat(ctx, remote); err == nil && there.IsDir() || strings.HasSuffix(remote, "/") {
		e.remote = joinRemote(remote, filepath.Base(local))
	}
	return j.putNamedFile(ctx, e, info)
}

// PutInto copies files and trees into a remote directory, each under its own name.
func (j *Job) PutInto(ctx context.Context, locals []string, dir string) error {
	defer j.lostAttributes.note(j.report)
	switch there, err := j.client.Stat(ctx, dir); {
	case errors.Is(err, fs.ErrNotExist) && strings.HasSuffix(dir, "/"):
	case errors.Is(err, fs.ErrNotExist), err == nil && !there.IsDir():
		return cannotTakeSeveral(dir)
	case err != nil:
		return err
	}
	return j.many(ctx, func(ctx context.Context) error {
		var entries sync.WaitGroup
		defer entries.Wait()
		taken := names{}
		for _, local := range locals {
			info, statErr := os.Stat(local)
			absolute, err := filepath.Abs(local) // which gives "." a name
			name := filepath.Base(absolute)
			if err = cmp.Or(statErr, err); err == nil {
				err = taken.claim(local, name)
			}
			switch e := (entry{local: local, remote: joinRemote(dir, name), relative: name, named: true}); {
			case err != nil:
				j.recordResult(ctx, err)
			case j.Exclude.match(name, info.IsDir()):
			case info.IsDir():
				j.startDir(ctx, &entries, func() error { return j.putTree(ctx, e, j.client.Lstat) })
			default:
				j.startFile(ctx, &entries, info.Size(), func() error { return j.putNamedFile(ctx, e, info) })
			}
		}
		return nil
	})
}

// putNamedFile copies a file that was given on the command line. It also reads a FIFO or a device, which would be
// skipped inside a tree.
func (j *Job) putNamedFile(ctx context.Context, e entry, info fs.FileInfo) error {
	if info.Mode().IsRegular() {
		return j.putFile(ctx, e)
	}
	if j.skipForDryRun(Copy, e.remote) {
		return nil
	}
	f, err := os.Open(e.local)
	if err != nil {
		return err
	}
	defer f.Close()
	return j.PutStream(ctx, f, e.remote)
}

// statFunc is the client's Stat or Lstat.
type statFunc func(context.Context, string) (*client.Info, error)

// putTree copies a directory that was given on the command line. If the target exists and is not a directory, it fails
// rather than replace it.
func (j *Job) putTree(ctx context.Context, e entry, stat statFunc) error {
	if !j.Recursive {
		return needsRecursive(e.local)
	}
	there, err := stat(ctx, e.remote)
	if errors.Is(err, fs.ErrNotExist) {
		if j.dry() {
			return j.putEntries(ctx, e, nil)
		}
		if err = j.client.MkdirAll(ctx, e.remote, 0o755); err == nil {
			there, err = stat(ctx, e.remote)
		}
	}
	if errors.Is(err, fs.ErrExist) || err == nil && !there.IsDir() {
		return notDirectory(e.remote)
	} else if err != nil {
		return err
	}
	return j.putEntries(ctx, e, there)
}

// putEntries fills a remote directory, and then gives it its attributes. The argument there describes that directory,
// or is nil if it must be created first.
func (j *Job) putEntries(ctx context.Context, e entry, there *client.Info) error {
	dir, info, err := openListed(e, fs.ModeDir)
	if err != nil {
		return err
	}
	if there == nil {
		there, err = j.putEmptyDir(ctx, e.remote, info.Mode()&^setID)
	}
	if err == nil && there != nil && j.Delete {
		err = j.deleteRemoteExtras(ctx, e, dir)
	}
	var entries sync.WaitGroup
	var postponed []func() error
	for err == nil {
		var page []fs.DirEntry
		page, err = dir.ReadDir(readDirStep)
		for _, listed := range page {
			switch child := e.child(listed.Name()); {
			case j.Exclude.match(child.relative, listed.IsDir()):
			case listed.IsDir():
				putDir := func() error { return j.putDir(ctx, child, there == nil) }
				if !j.tryStartDir(ctx, &entries, putDir) {
					postponed = append(postponed, putDir)
				}
			default:
				j.startPut(ctx, &entries, child, there == nil)
			}
		}
		err = cmp.Or(ctx.Err(), err)
	}
	_ = dir.Close()
	for _, putDir := range postponed {
		j.startDir(ctx, &entries, putDir)
	}
	entries.Wait()
	if !errors.Is(err, io.EOF) {
		return err
	}
	return j.putDirAttributes(ctx, e.remote, info, there)
}

// putEmptyDir creates a remote directory, and returns nil. If another client has just created it, it returns the Info
// of that directory instead.
func (j *Job) putEmptyDir(ctx context.Context, remote string, mode fs.FileMode) (*client.Info, error) {
	if j.skipForDryRun(Mkdir, remote) {
		return nil, nil
	}
	err := j.client.Mkdir(ctx, remote, mode)
	if !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	there, err := j.client.Lstat(ctx, remote)
	if err == nil && !there.IsDir() {
		err = notDirectory(remote)
	}
	return there, err
}

func (j *Job) putDirAttributes(ctx context.Context, remote string, info fs.FileInfo, there *client.Info) error {
	if j.dry() {
		return nil
	}
	hasOwner, hasMode := processOwner, info.Mode()&^setID
	if there != nil {
		hasOwner, hasMode = remoteOwner(there), there.Mode()
	}
	if o, known := localOwner(info); known && o != hasOwner {
		if err := j.client.Chown(ctx, remote, o.uid, o.gid); err != nil {
			return err
		}
	}
	if info.Mode() != hasMode {
		if err := j.client.Chmod(ctx, remote, info.Mode()); err != nil {
			return err
		}
	}
	j.directories.Add(1)
	return j.client.Chtimes(ctx, remote, j.timeFor(remote, info))
}

// remoteAt describes what exists at an entry's remote path, and returns nil if nothing does. inNewDir saves the lookup
// when the parent was just created.
func (j *Job) remoteAt(ctx context.Context, e entry, inNewDir bool) (*client.Info, error) {
	if inNewDir {
		return nil, nil
	}
	there, err := j.client.Lstat(ctx, e.remote)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return there, err
}

func (j *Job) putDir(ctx context.Context, e entry, inNewDir bool) error {
	there, err := j.remoteAt(ctx, e, inNewDir)
	if err == nil && there != nil && !there.IsDir() {
		there, err = nil, j.clearRemote(ctx, e, there)
	}
	if err != nil {
		return err
	}
	return j.putEntries(ctx, e, there)
}

// startPut starts to copy an entry of a tree that is not a directory.
func (j *Job) startPut(ctx context.Context, entries *sync.WaitGroup, e entry, inNewDir bool) {
	info, err := os.Lstat(e.local)
	if err != nil {
		j.recordResult(ctx, err)
		return
	}
	var put func(context.Context, entry, fs.FileInfo, *client.Info) error
	switch kind := info.Mode().Type(); kind {
	case 0:
		put = j.putRegular
	case fs.ModeSymlink:
		put = j.putLink
	case fs.ModeDir:
		j.recordResult(ctx, changedType(e.local))
		return
	default:
		j.recordResult(ctx, unsupported(e.local, kind))
		return
	}
	j.startFile(ctx, entries, info.Size(), func() error {
		there, err := j.remoteAt(ctx, e, inNewDir)
		if err != nil {
			return err
		}
		return put(ctx, e, info, there)
	})
}

func unsupported(local string, kind fs.FileMode) error {
	name := map[fs.FileMode]string{fs.ModeNamedPipe: "a FIFO", fs.ModeSocket: "a socket"}[kind]
	if name == "" {
		name = "a device or other special file"
	}
	return fmt.Errorf("%s is %s and was skipped; FlatDFS stores files, directories and links", local, name)
}

// looksStored reports whether the remote entry has the local one's modification time. That time is committed together
// with the bytes, so an interrupted upload never matches.
func (j *Job) looksStored(info fs.FileInfo, there *client.Info) bool {
	return !j.Overwrite && there != nil && there.ModTime().Equal(storableTime(info.ModTime()))
}

func (j *Job) putRegular(ctx context.Context, e entry, info fs.FileInfo, there *client.Info) error {
	if j.looksStored(info, there) && there.Mode() == info.Mode() && there.Size() == info.Size() {
		switch o, known := localOwner(info); {
		case !known || o == remoteOwner(there):
			j.skip(info)
			return nil
		// Only the owner differs, so chown is enough. A setuid or setgid file is uploaded again instead, or bytes that
		// another user wrote would run with the new owner's rights.
		case info.Mode()&setID == 0 && !j.dry():
			j.skip(info)
			return j.client.Chown(ctx, e.remote, o.uid, o.gid)
		}
	}
	if there != nil && !there.Mode().IsRegular() { // a write would follow a link
		if err := j.clearRemote(ctx, e, there); err != nil {
			return err
		}
	}
	return j.putFile(ctx, e)
}

func (j *Job) putLink(ctx context.Context, e entry, info fs.FileInfo, there *client.Info) error {
	target, err := os.Readlink(e.local)
	if err != nil {
		return err
	}
	o, known := localOwner(info)
	if j.looksStored(info, there) && there.LinkTarget() == target && (!known || o == remoteOwner(there)) {
		return nil
	}
	if there != nil && (there.Type() != fs.ModeSymlink || !j.dry()) {
		if err := j.clearRemote(ctx, e, there); err != nil {
			return err
		}
	}
	if j.skipForDryRun(Copy, e.remote) {
		return nil
	}
	if err := j.client.Symlink(ctx, target, e.remote, j.timeAndOwner(e.remote, info)...); err != nil {
		return err
	}
	j.copiedLink(e.local)
	return nil
}
