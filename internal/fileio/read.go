package fileio

import (
	"errors"
	"io"
	"sync"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/checksum"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/pkg/layout"
)

func (f *File) checkRead() error {
	switch err := f.err(); {
	case err != nil:
		return err
	case f.view.entry.Mode.IsDir():
		return syscall.EISDIR
	case !f.view.flags.readable():
		return fserr.New(syscall.EBADF, "the file is not open for reading")
	}
	return nil
}

// Read reads from the offset. Holes read as zeros. It reads ahead unless the file has uncommitted changes.
func (f *File) Read(p []byte) (n int, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err = f.checkRead(); err == nil && f.view.pending() {
		n, err = f.readAt(p, f.offset, func() {})
		f.offset += int64(n)
	} else {
		for err == nil && n < len(p) {
			var next []byte
			next, err = f.ahead.next(f.ctx, f.view.body, f.offset, len(p)-n, int64(len(p)-n))
			n, f.offset = n+copy(p[n:], next), f.offset+int64(len(next))
		}
	}
	if n > 0 && errors.Is(err, io.EOF) {
		err = nil
	}
	return n, err
}

// Next is Read for a caller that will read to the end. It returns the bytes
// without copying them, so they must not be modified. After the last it returns io.EOF.
func (f *File) Next() ([]byte, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.checkRead(); err != nil {
		return nil, err
	}
	if !f.view.pending() {
		next, err := f.ahead.next(f.ctx, f.view.body, f.offset, layout.MaxExtentSize, maxAhead)
		f.offset += int64(len(next))
		return next, err
	}
	p := make([]byte, layout.MaxExtentSize)
	n, err := f.readAt(p, f.offset, func() {})
	if f.offset += int64(n); n > 0 {
		err = nil
	}
	return p[:n], err
}

// cachedUnit is the checksum unit that a small ReadAt last touched. The server
// sends a whole unit anyway, and the next small read is often nearby.
type cachedUnit struct {
	offset int64
	data   []byte
}

// ReadAt reads len(p) bytes from offset, or returns why it read fewer. Concurrent calls run in parallel.
func (f *File) ReadAt(p []byte, offset int64) (int, error) {
	f.mu.Lock()
	unlock := sync.OnceFunc(f.mu.Unlock)
	defer unlock()
	if err := f.checkRead(); err != nil {
		return 0, err
	}
	if offset < 0 {
		return 0, fserr.ErrInvalid
	}
	size, inUnit := f.view.body.size, offset%checksum.UnitSize
	if f.view.flags.writable() || offset >= size-int64(len(p)) || inUnit+int64(len(p)) >= checksum.UnitSize {
		return f.readAt(p, offset, unlock)
	}
	u, start := f.recent.Load(), offset-inUnit
	if u == nil || u.offset != start {
		u = &cachedUnit{start, make([]byte, min(checksum.UnitSize, size-start))}
		if _, err := f.readAt(u.data, start, unlock); err != nil {
			return 0, err
		}
		f.recent.Store(u)
	}
	return copy(p, u.data[inUnit:]), nil
}

// readAt is called with the lock held. It calls planned once it needs the lock no more, before it fetches any block.
func (f *File) readAt(p []byte, offset int64, planned func()) (int, error) {
	n := int(max(min(int64(len(p)), f.view.size()-offset), 0))
	plan, err := f.view.plan(p[:n], offset)
	if err != nil {
		f.failure = err // it is that of an earlier write
		return 0, err
	}
	planned()
	if err := plan.run(f.ctx); err != nil {
		return 0, err
	}
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}
