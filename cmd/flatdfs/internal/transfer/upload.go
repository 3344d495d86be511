package transfer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"time"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/internal/buffer"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/pkg/layout"
)

const (
	// maxReads is how many times put tries to read a file that keeps changing, before it reports a failure.
	maxReads = 3
	// rereadPause is the wait between those tries, to let the writer finish.
	rereadPause = 200 * time.Millisecond
)

// PutStream copies r, which may block for ever, to a file.
func (j *Job) PutStream(ctx context.Context, r io.Reader, remote string) error {
	var options []client.WriteOption
	// A file that is overwritten keeps its mode and owner. Clear setuid and setgid, so that the new contents do not run
	// with that owner's rights.
	if there, err := j.client.Stat(ctx, remote); err == nil && there.Mode()&setID != 0 {
		options = append(options, client.WithMode(there.Mode()&^setID))
	} else if errors.Is(err, client.ErrUnavailable) {
		return err
	}
	out, err := j.client.Create(ctx, remote, options...)
	if err != nil {
		return err
	}
	defer out.Abort()
	pipe, w := io.Pipe()
	defer pipe.Close()
	defer context.AfterFunc(ctx, func() { w.CloseWithError(ctx.Err()) })()
	go func() {
		// Hiding the reader's WriteTo makes the copy use our larger buffer.
		_, err := io.CopyBuffer(w, struct{ io.Reader }{r}, make([]byte, layout.MaxExtentSize))
		w.CloseWithError(err)
	}()
	if _, err := io.CopyBuffer(counting{out, j}, pipe, make([]byte, layout.MaxExtentSize)); err != nil {
		return err
	}
	if err := out.Close(); err != nil {
		return err
	}
	j.files.Add(1)
	return nil
}

// putFile uploads a regular file. If the file changes during the upload it tries again, so that it stores one
// consistent version or nothing.
func (j *Job) putFile(ctx context.Context, e entry) error {
	if j.skipForDryRun(Copy, e.remote) {
		return nil
	}
	for reads := 1; ; reads++ {
		switch err := j.putVersion(ctx, e); {
		case err == nil:
			j.files.Add(1)
			return nil
		case !errors.Is(err, errChanged):
			return err
		case reads == maxReads:
			return fmt.Errorf("%s %w, %d times, and was not stored; copy it when nothing writes to it, "+
				"or to take it as it comes, give it to put as standard input", e.local, errChanged, reads)
		}
		if err := retry.Sleep(ctx, rereadPause); err != nil {
			return err
		}
	}
}

func (j *Job) putVersion(ctx context.Context, e entry) error {
	in, err := openSource(ctx, e)
	if err != nil {
		return err
	}
	defer in.Close()
	options := append(j.timeAndOwner(e.remote, in.info), client.WithMode(in.info.Mode()))
	if in.hasHoles || in.info.Size() > layout.MaxExtentSize {
		return j.putInPieces(ctx, in, e.remote, options)
	}
	// Read one byte more than the size. If that succeeds, the file is longer than it claims, and is streamed instead.
	buf := buffer.Get(int(in.info.Size()) + 1)
	defer buffer.Put(buf)
	n, err := in.ReadAt(*buf, 0)
	if err == nil {
		return j.putInPieces(ctx, in, e.remote, options)
	} else if !errors.Is(err, io.EOF) {
		return err
	}
	var read digest
	in.add(&read, (*buf)[:n], 0)
	if err := in.verify(ctx, read); err != nil {
		return err
	}
	if err := j.client.WriteFile(ctx, e.remote, (*buf)[:n], options...); err != nil {
		return err
	}
	j.bytes.Add(int64(n))
	return nil
}

func (j *Job) putInPieces(ctx context.Context, in *source, remote string, options []client.WriteOption) (err error) {
	out, err := j.client.Create(ctx, remote, options...)
	if err != nil {
		return err
	}
	defer out.Abort()
	var counted int64
	countTo := func(end int64) {
		j.bytes.Add(end - counted)
		counted = end
	}
	read, err := in.read(ctx, func(p []byte, offset int64) error {
		_, err := out.WriteAt(p, offset)
		countTo(offset + int64(len(p)))
		return err
	})
	if err == nil {
		err = in.verify(ctx, read)
	}
	if err == nil {
		err = out.Truncate(read.size) // it may end in a hole
	}
	if err != nil {
		countTo(0)
		return err
	}
	countTo(read.size)
	return out.Close()
}

func (j *Job) timeAndOwner(remote string, info fs.FileInfo) []client.WriteOption {
	options := []client.WriteOption{client.WithModTime(j.timeFor(remote, info))}
	if o, known := localOwner(info); known {
		options = append(options, client.WithOwner(o.uid, o.gid))
	}
	return options
}

func (j *Job) timeFor(remote string, info fs.FileInfo) time.Time {
	t := storableTime(info.ModTime())
	if !t.Equal(info.ModTime()) {
		j.lostAttributes.add(lostTime, remote)
	}
	return t
}
