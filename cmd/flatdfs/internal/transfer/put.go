package transfer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/internal/buffer"
	"github.com/flatdfs/flatdfs/pkg/layout"
)

const readDirStep = 1024

// Put copies a file, or with recursive a tree, into FlatDFS.
func (j *Job) Put(ctx context.Context, local, remote string, recursive bool) error {
	info, err := os.Stat(local)
	switch {
	case err != nil:
		return err
	case info.IsDir() && !recursive:
		return needsRecursive(local)
	case info.IsDir():
		return j.tree(ctx, func(ctx context.Context) error {
			if err := j.client.MkdirAll(ctx, remote, 0o755); errors.Is(err, fs.ErrExist) {
				return fmt.Errorf("%s is not a directory; remove it, or name another target", remote)
			} else if err != nil {
				return err
			}
			return j.putEntries(ctx, local, remote, info, false)
		})
	}
	if there, err := j.client.Stat(ctx, remote); err == nil && there.IsDir() || strings.HasSuffix(remote, "/") {
		remote = joinRemote(remote, filepath.Base(local))
	}
	f, err := os.Open(local)
	if err != nil {
		return err
	}
	defer f.Close()
	if !info.Mode().IsRegular() {
		return j.PutStream(ctx, f, remote)
	}
	return j.putFile(ctx, f, info, remote)
}

// PutStream copies r, which may block for ever, to a file.
func (j *Job) PutStream(ctx context.Context, r io.Reader, remote string) error {
	pipe, w := io.Pipe()
	defer pipe.Close()
	defer context.AfterFunc(ctx, func() { w.CloseWithError(ctx.Err()) })()
	go func() {
		_, err := io.CopyBuffer(w, struct{ io.Reader }{r}, make([]byte, layout.MaxExtentSize))
		w.CloseWithError(err)
	}()
	return j.stream(ctx, nil, pipe, remote)
}

func (j *Job) stream(ctx context.Context, start []byte, rest io.Reader, remote string, options ...client.WriteOption) error {
	out, err := j.client.Create(ctx, remote, options...)
	if err != nil {
		return err
	}
	defer out.Abort()
	w, buf := counting{out, j}, make([]byte, layout.MaxExtentSize)
	if _, err := w.Write(start); err != nil {
		return err
	}
	// Hiding the reader's WriteTo makes the copy use our larger buffer.
	if _, err := io.CopyBuffer(w, struct{ io.Reader }{rest}, buf); err != nil {
		return err
	}
	if err := out.Close(); err != nil {
		return err
	}
	j.files.Add(1)
	return nil
}

func (j *Job) putFile(ctx context.Context, f *os.File, info fs.FileInfo, remote string) error {
	options := []client.WriteOption{client.WithMode(info.Mode()), client.WithModTime(info.ModTime())}
	// One byte more than expected tells whether the file has ended.
	buf := buffer.Get(int(min(info.Size(), layout.MaxExtentSize)) + 1)
	defer buffer.Put(buf)
	n, err := io.ReadFull(f, *buf)
	switch {
	case err == nil:
		return j.stream(ctx, *buf, f, remote, options...)
	case !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF):
		return err
	}
	if err := j.client.WriteFile(ctx, remote, (*buf)[:n], options...); err != nil {
		return err
	}
	j.bytes.Add(int64(n))
	j.files.Add(1)
	return nil
}

// putEntries fills a remote directory that exists, and then gives it its mode and time.
func (j *Job) putEntries(ctx context.Context, local, remote string, info fs.FileInfo, isNew bool) error {
	dir, err := os.Open(local)
	if err != nil {
		return err
	}
	var entries sync.WaitGroup
	for err == nil && ctx.Err() == nil {
		var page []fs.FileInfo
		page, err = dir.Readdir(readDirStep)
		for _, entry := range page {
			j.putEntry(ctx, &entries, local+string(filepath.Separator)+entry.Name(), joinRemote(remote, entry.Name()), entry, isNew)
		}
	}
	_ = dir.Close()
	entries.Wait()
	if !errors.Is(err, io.EOF) {
		return err
	}
	if !isNew {
		if err := j.client.Chmod(ctx, remote, info.Mode()); err != nil {
			return err
		}
	}
	j.directories.Add(1)
	return j.client.Chtimes(ctx, remote, info.ModTime())
}

func (j *Job) putEntry(ctx context.Context, entries *sync.WaitGroup, local, remote string, info fs.FileInfo, inNewDir bool) {
	ifNeeded := func(put func(context.Context, string, string, fs.FileInfo) error) func() error {
		return func() error {
			if !inNewDir {
				if needed, err := j.clearRemote(ctx, remote, info); !needed {
					return err
				}
			}
			return put(ctx, local, remote, info)
		}
	}
	switch kind := info.Mode().Type(); kind {
	case fs.ModeDir:
		j.startDir(ctx, entries, ifNeeded(j.putDir))
	case fs.ModeSymlink:
		j.startFile(ctx, entries, 0, ifNeeded(j.putLink))
	case 0:
		j.startFile(ctx, entries, info.Size(), ifNeeded(j.putRegular))
	default:
		j.finished(ctx, unsupported(local, kind))
	}
}

// clearRemote looks at what is in the place of an entry, and reports whether that must still be written.
func (j *Job) clearRemote(ctx context.Context, remote string, info fs.FileInfo) (needed bool, err error) {
	there, err := j.client.Lstat(ctx, remote)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return true, nil
	case err != nil:
		return false, err
	case there.Type() != fs.ModeSymlink:
		return !info.Mode().IsRegular() || !j.skips(info, there, info.Mode()), nil
	case info.Mode().Type() == fs.ModeSymlink:
		return true, nil
	default: // the write would follow the link
		err = j.client.Remove(ctx, remote)
		return err == nil, err
	}
}

func unsupported(local string, kind fs.FileMode) error {
	name := map[fs.FileMode]string{fs.ModeNamedPipe: "a FIFO", fs.ModeSocket: "a socket"}[kind]
	if name == "" {
		name = "a device or other special file"
	}
	return fmt.Errorf("%s is %s and was skipped; FlatDFS stores files, directories and links", local, name)
}

func (j *Job) putDir(ctx context.Context, local, remote string, info fs.FileInfo) error {
	err := j.client.Mkdir(ctx, remote, info.Mode())
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return j.putEntries(ctx, local, remote, info, err == nil)
}

func (j *Job) putRegular(ctx context.Context, local, remote string, info fs.FileInfo) error {
	// It must not block if it has become a FIFO since it was listed.
	f, err := os.OpenFile(local, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	return j.putFile(ctx, f, info, remote)
}

func (j *Job) putLink(ctx context.Context, local, remote string, info fs.FileInfo) error {
	target, err := os.Readlink(local)
	if err != nil {
		return err
	}
	if there, err := j.client.Lstat(ctx, remote); err == nil && !j.Overwrite && there.LinkTarget() == target && there.ModTime().Equal(info.ModTime()) {
		return nil
	}
	link := func() error { return j.client.Symlink(ctx, target, remote, client.WithModTime(info.ModTime())) }
	if err = link(); errors.Is(err, fs.ErrExist) {
		if err = j.client.Remove(ctx, remote); err == nil {
			err = link()
		}
	}
	if err == nil {
		j.copiedLink(local)
	}
	return err
}
