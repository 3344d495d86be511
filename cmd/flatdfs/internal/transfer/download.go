package transfer

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"time"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/partial"
	"github.com/flatdfs/flatdfs/internal/buffer"
	"github.com/flatdfs/flatdfs/internal/sparse"
	"github.com/flatdfs/flatdfs/pkg/layout"
)

// pageSize is the smallest hole that local file systems keep.
const pageSize = 4096

var zeroPage [pageSize]byte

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

// stage writes anything but a directory under a temporary name. If a remote file was replaced since it was listed,
// stage looks it up again with stat, and retries once.
func (g *getter) stage(ctx context.Context, root *os.Root, s stagedEntry, stat statFunc) (_ stagedEntry, err error) {
	if !s.source.Mode().IsRegular() {
		return g.stageNode(ctx, root, s)
	}
	s.temporary = partial.Name(s.name)
	if err = g.downloadVersion(ctx, root, s); errors.Is(err, client.ErrStale) {
		_ = root.Remove(s.temporary)
		if s.source, err = stat(ctx, s.source.Path()); err != nil {
			return s, err
		} else if !s.source.Mode().IsRegular() {
			return s, changedType(s.source.Path())
		}
		err = g.downloadVersion(ctx, root, s)
	}
	if s.id, err = g.checkStaged(root, s, err); err == nil {
		g.files.Add(1)
	}
	return s, err
}

// checkStaged finishes the staging of an entry, which ended with err. On success it records the attributes that the
// entry did not get, and returns its ID. On failure it removes the temporary file.
func (g *getter) checkStaged(root *os.Root, s stagedEntry, err error) (fileID, error) {
	if err == nil {
		var copied fs.FileInfo
		if copied, err = root.Lstat(s.temporary); err == nil {
			g.lostAttributes.compare(s.dir.pathOf(s.name), s.source, copied)
			return localIdentity(copied).id, nil
		}
		err = s.dir.explain(s.name, err)
	}
	_ = root.Remove(s.temporary)
	return fileID{}, err
}

func (g *getter) downloadVersion(ctx context.Context, root *os.Root, s stagedEntry) error {
	wanted, err := g.remoteXattrs(ctx, s.source)
	if err != nil {
		return err
	}
	in, err := g.client.OpenEntry(ctx, s.source)
	if err != nil {
		return err
	}
	defer in.Abort()
	f, err := root.OpenFile(s.temporary, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return s.dir.explain(s.name, err)
	}
	if err := g.copyBytes(localFile{f, s}, in, s.source.Size()); err != nil {
		_ = f.Close()
		return err
	}
	setTime := func() error { return unlessRefused(root.Chtimes(s.temporary, time.Time{}, s.source.ModTime())) }
	lost, err := setAttributes(f, s.source, wanted)
	if g.lostAttributes.addAll(lost, s.dir.pathOf(s.name)); err == nil && s.dir.fs.NeedsEach() {
		err = cmp.Or(setTime(), s.dir.fs.AddFile(f))
	}
	// Set the time after closing. On a network file system, closing may write data and so change the time.
	return s.dir.explain(s.name, cmp.Or(err, f.Close(), setTime()))
}

// localFile is a temporary file. Its errors mention the final name, which is the one that the user knows.
type localFile struct {
	file *os.File
	stagedEntry
}

func (f localFile) Write(p []byte) (int, error) {
	n, err := f.file.Write(p)
	return n, f.dir.explain(f.name, err)
}

// writeSparse writes p, but skips pages that are all zeros. FlatDFS stores a short hole as zeros, and this turns it
// back into a hole.
func (f localFile) writeSparse(p []byte, offset int64) error {
	isZero := func(at int) bool { return bytes.HasPrefix(zeroPage[:], p[at:min(at+pageSize, len(p))]) }
	for start := 0; start < len(p); {
		end := start
		for end < len(p) && !isZero(end) {
			end = min(end+pageSize, len(p))
		}
		if _, err := f.file.WriteAt(p[start:end], offset+int64(start)); err != nil {
			return f.dir.explain(f.name, err)
		}
		start = end + pageSize
	}
	return nil
}

func (g *getter) copyBytes(out localFile, in *client.File, size int64) error {
	if sparse.HasHoles(in, size) {
		return g.copySparse(out, in, size)
	}
	if _, err := in.Seek(0, io.SeekStart); err != nil {
		return err
	}
	_, err := in.WriteTo(counting{out, g.Job})
	return err
}

func (g *getter) copySparse(out localFile, in *client.File, size int64) error {
	if err := out.file.Truncate(size); err != nil {
		return out.dir.explain(out.name, err)
	}
	buf := buffer.Get(layout.MaxExtentSize)
	defer buffer.Put(buf)
	for done := int64(0); ; {
		data, err := sparse.NextData(in, done)
		if errors.Is(err, io.EOF) {
			g.bytes.Add(size - done)
			return nil
		} else if err != nil {
			return err
		}
		g.bytes.Add(data.Start - done)
		for done = data.Start; done < data.End; {
			p := (*buf)[:min(data.End-done, layout.MaxExtentSize)]
			if _, err := io.ReadFull(in, p); err != nil {
				return err
			}
			if err := out.writeSparse(p, done); err != nil {
				return err
			}
			g.bytes.Add(int64(len(p)))
			done += int64(len(p))
		}
	}
}
