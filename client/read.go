package client

import (
	"errors"
	"io"
	"io/fs"
	"sync"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/checksum"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/pkg/layout"
)

// maxAhead bounds how far a sequential reader is read ahead, across servers.
const maxAhead = 8 << 20

// readAhead serves sequential reads. Its reach grows with what has been read
// since the last jump, so a seek and a small read fetch little.
type readAhead struct {
	offset   int64 // of the first byte in the queue
	end      int64 // of the byte after the queue
	streamed int64
	queue    []*chunk
}

// chunk is the next bytes of the file: data, and after it zeros.
type chunk struct {
	ready chan struct{} // nil if there is nothing to wait for
	data  []byte
	zeros int
	err   error
}

var zeros [layout.MaxExtentSize]byte

func (f *File) checkRead() error {
	switch err := f.usable(); {
	case err != nil:
		return err
	case f.info.IsDir():
		return syscall.EISDIR
	case !f.readable():
		return fserr.New(syscall.EBADF, "the file is not open for reading")
	}
	return nil
}

// Read reads from the offset. Holes read as zeros.
func (f *File) Read(p []byte) (n int, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err = f.checkRead(); err == nil && f.pending() {
		n, err = f.readAt(p, f.offset, func() {})
		f.offset += int64(n)
	} else {
		for err == nil && n < len(p) {
			var next []byte
			next, err = f.stream(len(p)-n, int64(len(p)-n))
			n += copy(p[n:], next)
		}
	}
	if n > 0 && errors.Is(err, io.EOF) {
		err = nil
	}
	return n, pathError("read", f.name, err)
}

// WriteTo writes the rest of the file to w. [io.Copy] uses it.
func (f *File) WriteTo(w io.Writer) (total int64, err error) {
	for {
		next, err := f.nextToCopy()
		if errors.Is(err, io.EOF) {
			return total, nil
		}
		if err != nil {
			return total, pathError("read", f.name, err)
		}
		n, err := w.Write(next)
		if total += int64(n); err != nil {
			return total, err
		}
	}
}

func (f *File) nextToCopy() ([]byte, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.checkRead(); err != nil {
		return nil, err
	}
	if !f.pending() {
		return f.stream(layout.MaxExtentSize, maxAhead)
	}
	p := make([]byte, layout.MaxExtentSize)
	n, err := f.readAt(p, f.offset, func() {})
	if f.offset += int64(n); n > 0 {
		err = nil
	}
	return p[:n], err
}

// stream returns up to limit bytes from the offset, for a caller that will want expect bytes.
func (f *File) stream(limit int, expect int64) ([]byte, error) {
	a, b := &f.ahead, f.body
	if f.offset >= b.size {
		return nil, io.EOF
	}
	if a.offset != f.offset || a.end == 0 {
		*a = readAhead{offset: f.offset, end: f.offset}
	}
	horizon := min(a.offset+min(max(2*a.streamed, expect), maxAhead), b.size)
	for a.end < horizon {
		// A request ends with its extent or, at the start of a run, with the horizon's checksum unit.
		e := b.layout.At(a.end)
		end := min(e.Offset+int64(e.Length), b.size)
		if a.streamed < layout.MaxExtentSize {
			end = min(end, (horizon+checksum.UnitSize-1)/checksum.UnitSize*checksum.UnitSize)
		}
		a.queue = append(a.queue, f.startChunk(layout.Span{Index: e.Index, Start: int(a.end - e.Offset), Length: int(end - a.end)}))
		a.end = end
	}

	c := a.queue[0]
	if c.ready != nil {
		<-c.ready
	}
	if c.err != nil {
		*a = readAhead{}
		return nil, f.client.explain(f.ctx, b.base, c.err)
	}
	next := c.data[:min(limit, len(c.data))]
	if c.data = c.data[len(next):]; len(next) == 0 {
		next = zeros[:min(limit, c.zeros)]
		c.zeros -= len(next)
	}
	if len(c.data)+c.zeros == 0 {
		a.queue[0], a.queue = nil, a.queue[1:]
	}
	f.offset += int64(len(next))
	a.offset, a.streamed = f.offset, a.streamed+int64(len(next))
	return next, nil
}

func (f *File) startChunk(s layout.Span) *chunk {
	r := f.body.stored(s)
	c := &chunk{zeros: s.Length - r.length}
	if r.length > 0 {
		c.ready = make(chan struct{})
		go func() {
			defer close(c.ready)
			c.data, c.err = f.client.fetch(f.ctx, r)
		}()
	}
	return c
}

// ReadAt reads len(p) bytes from offset, or returns why it read fewer. Concurrent calls run in parallel.
func (f *File) ReadAt(p []byte, offset int64) (n int, err error) {
	f.mu.Lock()
	unlock := sync.OnceFunc(f.mu.Unlock)
	defer unlock()
	switch err = f.checkRead(); {
	case err != nil:
	case offset < 0:
		err = fserr.ErrInvalid
	case !f.writable() && offset < f.body.size-int64(len(p)) && offset%checksum.UnitSize+int64(len(p)) < checksum.UnitSize:
		n, err = f.readInUnit(p, offset, unlock)
	default:
		n, err = f.readAt(p, offset, unlock)
	}
	return n, pathError("read", f.name, err)
}

// unit is the checksum unit that a small ReadAt last touched. The server sends
// all of it anyway, and the next small read is often nearby.
type unit struct {
	offset int64
	data   []byte
}

func (f *File) readInUnit(p []byte, offset int64, planned func()) (int, error) {
	u, start := f.recent.Load(), offset-offset%checksum.UnitSize
	if u == nil || u.offset != start {
		u = &unit{start, make([]byte, min(checksum.UnitSize, f.body.size-start))}
		if _, err := f.readAt(u.data, start, planned); err != nil {
			return 0, err
		}
		f.recent.Store(u)
	}
	return copy(p, u.data[offset-start:]), nil
}

// readAt calls planned once it needs the lock no more.
func (f *File) readAt(p []byte, offset int64, planned func()) (int, error) {
	n := int(max(min(int64(len(p)), f.size()-offset), 0))
	inBody := int(max(min(int64(n), f.body.size-offset), 0))
	plan, err := f.body.plan(p[:inBody], offset)
	if err == nil && inBody < n {
		var more readPlan
		more, err = f.tail.plan(p[inBody:n], max(offset-f.body.size, 0))
		plan.fetches = append(plan.fetches, more.fetches...)
	}
	if err != nil {
		f.failure = err // of an earlier write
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

// ReadDir reads the next n entries of a directory, or with n <= 0 all the rest, as [fs.ReadDirFile] says.
func (f *File) ReadDir(n int) (entries []fs.DirEntry, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.listing.dir = &f.info
	for err = f.usable(); err == nil && (n <= 0 || len(entries) < n); {
		var entry *Info
		if entry, err = f.listing.next(f.ctx, f.client); err == nil {
			entries = append(entries, entry)
		}
	}
	if errors.Is(err, io.EOF) && (n <= 0 || len(entries) > 0) {
		err = nil
	}
	return entries, pathError("readdir", f.name, err)
}
