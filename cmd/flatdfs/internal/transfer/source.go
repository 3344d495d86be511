package transfer

import (
	"context"
	"errors"
	"hash/crc32"
	"io"
	"io/fs"
	"math"
	"os"
	"syscall"
	"time"

	"github.com/flatdfs/flatdfs/internal/buffer"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/internal/sparse"
	"github.com/flatdfs/flatdfs/pkg/layout"
)

// A write during the read shows in the file's size or times, with two exceptions.
//
// One within the same tick of the kernel's clock leaves the times as they were. So
// the read does not begin until the tick of the last change is over.
//
// A write call that is under way has set the times already, and a write through mmap
// sets them only when its page was clean. So a file that changed lately is read twice.
const (
	fineTick = 20 * time.Millisecond
	// recentWindow is longer than Linux leaves a page dirty.
	recentWindow = time.Minute
	// minSparse is the size up to which holes are not worth looking for.
	minSparse = 64 << 10
)

var (
	errChanged = errors.New("changed while it was read")
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// source is a local regular file, with what it takes to tell that one version of it was read.
type source struct {
	*os.File
	info     fs.FileInfo // as of before the read
	hasHoles bool
	recent   bool
}

// digest sums up one reading of a source.
type digest struct {
	size     int64
	checksum uint32 // only of a recent one
}

// openListed opens what was a file or directory, with that type, when it was listed.
func openListed(e entry, kind fs.FileMode) (*os.File, fs.FileInfo, error) {
	flags := os.O_RDONLY | syscall.O_NONBLOCK // it may have become a FIFO
	if !e.named {
		flags |= noFollow
	}
	f, err := os.OpenFile(e.local, flags, 0)
	if errors.Is(err, syscall.ELOOP) {
		return nil, nil, changedType(e.local)
	} else if err != nil {
		return nil, nil, err
	}
	info, err := f.Stat()
	if err == nil && info.Mode().Type() != kind {
		err = changedType(e.local)
	}
	if err != nil {
		_ = f.Close()
		return nil, nil, err
	}
	return f, info, nil
}

func openSource(ctx context.Context, e entry) (*source, error) {
	f, info, err := openListed(e, 0)
	if err != nil {
		return nil, err
	}
	changed, tick := changeTime(info), fineTick
	if changed.Nanosecond() == 0 {
		tick += coarsestTick
	}
	age := time.Since(changed)
	if age.Abs() < tick {
		if err := retry.Sleep(ctx, tick-age); err != nil {
			_ = f.Close()
			return nil, err
		}
	}
	hasHoles := canSeekHoles && info.Size() > minSparse && sparse.HasHoles(f, info.Size())
	return &source{File: f, info: info, hasHoles: hasHoles, recent: age < recentWindow}, nil
}

func (s *source) add(d *digest, p []byte, offset int64) {
	if d.size = offset + int64(len(p)); s.recent {
		d.checksum = crc32.Update(d.checksum, castagnoli, p)
	}
}

// read passes all but the holes to use, in order. It goes by where the file
// ends and not by its size, which in /proc and /sys means nothing.
func (s *source) read(ctx context.Context, use func(p []byte, offset int64) error) (d digest, err error) {
	buf := buffer.Get(int(min(max(s.info.Size()+1, minSparse), layout.MaxExtentSize)))
	defer buffer.Put(buf)
	data := sparse.Range{End: math.MaxInt64}
	if s.hasHoles {
		data, err = sparse.NextData(s, 0)
	}
	for err == nil {
		n, readErr := s.ReadAt((*buf)[:min(int64(len(*buf)), data.End-data.Start)], data.Start)
		s.add(&d, (*buf)[:n], data.Start)
		if err = use((*buf)[:n], data.Start); err == nil {
			err = readErr
		}
		if err == nil { // do not read to the end of a file that has changed, or that grows for ever
			err = errors.Join(ctx.Err(), s.checkTimes())
		}
		if data.Start += int64(n); err == nil && data.Start == data.End {
			data, err = sparse.NextData(s, data.End)
		}
	}
	if !errors.Is(err, io.EOF) {
		return d, err
	}
	if s.hasHoles {
		d.size = s.info.Size()
	}
	return d, nil
}

func (s *source) checkTimes() error {
	now, err := s.Stat()
	if err != nil {
		return err
	}
	sameTimes := now.ModTime().Equal(s.info.ModTime()) && changeTime(now).Equal(changeTime(s.info))
	if !sameTimes || now.Size() != s.info.Size() {
		return errChanged
	}
	return nil
}

// verify returns errChanged unless what was read is one version of the file.
func (s *source) verify(ctx context.Context, first digest) error {
	// A file whose size is not its length is made up anew for each read.
	if s.recent && first.size == s.info.Size() {
		second, err := s.read(ctx, func([]byte, int64) error { return nil })
		if err != nil {
			return err
		}
		if second != first {
			return errChanged
		}
	}
	return s.checkTimes()
}
