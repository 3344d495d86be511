package transfer

import (
	"cmp"
	"context"
	"errors"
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
	relative      string   // the path below the target, which exclude patterns match
	named         bool     // given on the command line, so it is followed if it is a link
	listed        identity // of the file that had the name when it was listed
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
	there, err := j.client.Stat(ctx, remote)
	if err == nil && there.IsDir() || strings.HasSuffix(remote, "/") {
		e.remote = joinRemote(remote, filepath.Base(local))
	} else if info.Mode().IsRegular() && (err == nil || errors.Is(err, fs.ErrNotExist)) {
		return j.putFile(ctx, e, there)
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

// putNamedFile copies a file that was given on the command line. It reads a FIFO or a device, which inside a tree
// would be stored as such.
func (j *Job) putNamedFile(ctx context.Context, e entry, info fs.FileInfo) error {
	if info.Mode().IsRegular() {
		return j.putNamedRegular(ctx, e, info)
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

// putNamedRegular follows a link at the remote name, as cp does, unless other names may have to be linked to it.
func (j *Job) putNamedRegular(ctx context.Context, e entry, info fs.FileInfo) error {
	stat, keepsLinks := j.client.Stat, j.Recursive && localIdentity(info).links > 1
	if keepsLinks {
		stat = j.client.Lstat
	}
	switch there, err := stat(ctx, e.remote); {
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		return err
	case keepsLinks && (there == nil || !there.IsDir()):
		return j.putName(ctx, e, info, there)
	default:
		return j.putFile(ctx, e, there)
	}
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
	local, xattrsErr := xattrsOf(dir)
	_ = dir.Close()
	for _, putDir := range postponed {
		j.startDir(ctx, &entries, putDir)
	}
	entries.Wait()
	if !errors.Is(err, io.EOF) {
		return err
	}
	if xattrsErr == nil {
		xattrsErr = j.putDirXattrs(ctx, e.remote, local, there)
	}
	return cmp.Or(j.putDirAttributes(ctx, e.remote, info, there), xattrsErr)
}

func (j *Job) putDirXattrs(ctx context.Context, remote string, local xattrs, there *client.Info) error {
	if j.dry() {
		return nil
	}
	wanted, err := j.storableXattrs(ctx, remote, local)
	if err != nil {
		return err
	}
	if stored, err := j.remoteXattrs(ctx, there); err != nil || stored.equal(wanted) {
		return err
	}
	// The dot follows the top directory if the user named it by a link.
	return j.client.SetAttrs(ctx, joinRemote(remote, "."), client.WithXattrs(wanted))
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
	if info.IsDir() {
		j.recordResult(ctx, changedType(e.local))
		return
	}
	j.startFile(ctx, entries, info.Size(), func() error {
		there, err := j.remoteAt(ctx, e, inNewDir)
		if err != nil {
			return err
		}
		return j.putName(ctx, e, info, there)
	})
}
