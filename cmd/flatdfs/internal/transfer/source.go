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

// put must not store a mix of two versions of a file that is being written. It notices a write during the read by a
// change in the file's size or times. That misses two cases:
//
// First, a write in the same tick of the kernel's clock as the previous change leaves the times as they were. So the
// read does not begin until that tick is over.
//
// Second, a write call that is under way has already set the times, and a write through mmap sets them only if its page
// was clean. So a file that changed recently is read twice, and the checksums are compared.
const (
	fineTick = 20 * time.Millisecond
	// recentWindow is how long after its last change a file is read twice. It is longer than Linux leaves a page dirty.
	recentWindow = time.Minute
	// minSparse is the size up to which holes are not worth looking for.
	minSparse = 64 << 10
)

var (
	errChanged = errors.New("changed while it was read")
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// source is an open local file, with the state that is needed to detect that it changed while it was read.
type source struct {
	*os.File
	info     fs.FileInfo // as of before the read
	hasHoles bool
	recent   bool
}

// digest is the length and checksum of one pass over a source.
type digest struct {
	size     int64
	checksum uint32 // computed only if the source changed recently
}

// openListed opens a file or directory, and fails if it is no longer of the kind that it was when it was listed.
func openListed(e entry, kind fs.FileMode) (*os.File, fs.FileInfo, error) {
	flags := os.O_RDONLY | syscall.O_NONBLOCK // do not hang if a FIFO has replaced it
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

// read calls use with the file's data, in order, and skips holes. It reads until EOF instead of trusting the size,
// which is meaningless for files in /proc and /sys.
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
	// If the length that was read is not the file's size, as in /proc, the contents are generated for each read, and a
	// second read would prove nothing.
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
