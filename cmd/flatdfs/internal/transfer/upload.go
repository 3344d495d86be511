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
	options, err := j.streamOptions(ctx, remote)
	if err != nil {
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

// streamOptions lets a file that is overwritten keep its mode, owner and extended attributes. It loses setuid, setgid
// and capabilities, so that the new contents do not run with those rights.
func (j *Job) streamOptions(ctx context.Context, remote string) ([]client.WriteOption, error) {
	there, err := j.client.Stat(ctx, remote)
	switch {
	case errors.Is(err, client.ErrUnavailable):
		return nil, err
	case err != nil || there.IsDir():
		return nil, nil //nolint:nilerr // the write creates the file, or fails with a better message
	case !there.Mode().IsRegular():
		return []client.WriteOption{client.Unlinking()}, nil
	}
	var options []client.WriteOption
	if there.Links() > 1 {
		options = append(options, client.Unlinking(), client.WithOwner(there.Owner()))
	}
	if there.Links() > 1 || there.Mode()&setID != 0 {
		options = append(options, client.WithMode(there.Mode()&^setID))
	}
	if there.HasXattrs() {
		kept, err := j.xattrsBehindLink(ctx, remote)
		if err != nil {
			return nil, err
		}
		options = append(options, client.WithXattrs(kept.without(capabilityXattr)))
	}
	return options, nil
}

// putFile uploads a regular file. If the file changes during the upload it tries again, so that it stores one
// consistent version or nothing. The argument there describes what it replaces, or is nil.
func (j *Job) putFile(ctx context.Context, e entry, there *client.Info) error {
	if j.skipForDryRun(Copy, e.remote) {
		return nil
	}
	for reads := 1; ; reads++ {
		switch err := j.putVersion(ctx, e, there); {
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

func (j *Job) putVersion(ctx context.Context, e entry, there *client.Info) error {
	in, err := openSource(ctx, e)
	if err != nil {
		return err
	}
	defer in.Close()
	if e.listed.links > 1 && localIdentity(in.info).id != e.listed.id { // its other names would get the wrong bytes
		return fmt.Errorf("%s was replaced during the copy; run the same command again", e.local)
	}
	local, err := xattrsOf(in.File)
	if err != nil {
		return err
	}
	options, err := j.writeOptions(ctx, e.remote, in.info, local, there)
	if err != nil {
		return err
	}
	options = append(options, client.WithMode(in.info.Mode()))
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

// writeOptions gives a copy its time, owner and extended attributes, in place of there unless that is nil. For a plain
// file it uses nothing that an older master lacks.
func (j *Job) writeOptions(
	ctx context.Context, remote string, info fs.FileInfo, local xattrs, there *client.Info,
) ([]client.WriteOption, error) {
	wanted, err := j.storableXattrs(ctx, remote, local)
	if err != nil {
		return nil, err
	}
	options := []client.WriteOption{client.WithModTime(j.timeFor(remote, info))}
	if o, known := localOwner(info); known {
		options = append(options, client.WithOwner(o.uid, o.gid))
	}
	if len(wanted) > 0 || there != nil && there.HasXattrs() {
		options = append(options, client.WithXattrs(wanted))
	}
	// A plain write would change the file under its other names too, or follow a link.
	if there != nil && !there.IsDir() && (there.Links() > 1 || !there.Mode().IsRegular()) {
		options = append(options, client.Unlinking())
	}
	return options, nil
}

func (j *Job) timeFor(remote string, info fs.FileInfo) time.Time {
	t := storableTime(info.ModTime())
	if !t.Equal(info.ModTime()) {
		j.lostAttributes.add(lostTime, remote)
	}
	return t
}
