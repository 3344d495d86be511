package client

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/posixmode"
	"github.com/flatdfs/flatdfs/internal/sparse"
)

// File is an open file or directory. It is safe for concurrent use, and uses
// bounded memory whatever the file's size.
//
// Its writes are its own until Sync or Close commits them, all in one step, so
// check the error of Close. If its context ends first, or Abort is called, they
// are dropped. After a failed write or commit it can only be closed.
type File struct {
	client *Client
	ctx    context.Context //nolint:containedctx // the io interfaces have no place for it
	cancel context.CancelFunc
	name   string
	flag   int
	recent atomic.Pointer[unit]

	mu      sync.Mutex
	options writeOptions
	info    Info
	body    *contents
	tail    *contents // appended bytes whose offset the commit will decide
	offset  int64
	ahead   readAhead
	listing listing
	failure error
	closed  bool
}

// Name returns the name that the file was opened with.
func (f *File) Name() string { return f.name }

func (f *File) usable() error {
	switch {
	case f.closed:
		return fs.ErrClosed
	case f.failure != nil:
		return f.failure
	default:
		return f.ctx.Err()
	}
}

func (f *File) size() int64 {
	if f.tail != nil {
		return f.body.size + f.tail.size
	}
	return f.body.size
}

// Stat describes the version that was opened, with this File's own changes. The result is an *Info.
func (f *File) Stat() (fs.FileInfo, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed {
		return nil, pathError("stat", f.name, fs.ErrClosed)
	}
	info := f.info
	if f.writable() {
		info.size, info.provisional = f.size(), true
	}
	return &info, nil
}

// Version returns the version that was opened or last committed, also after Close.
func (f *File) Version() Version {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.info.version
}

// Seek sets the offset of the next Read or Write.
//
// As for a local file, whence may also be SEEK_DATA or SEEK_HOLE of package
// unix (3 and 4 on Windows). They find the next data or hole from offset on, and
// fail with syscall.ENXIO if the file ends first. The end counts as a hole. A hole
// of less than 1 MiB may count as data, and so does all of a file that is
// write-only or has changes that are not committed.
func (f *File) Seek(offset int64, whence int) (int64, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	err := f.usable()
	switch whence {
	case io.SeekStart:
	case io.SeekCurrent:
		offset += f.offset
	case io.SeekEnd:
		offset += f.size()
	case sparse.SeekData, sparse.SeekHole:
		if err == nil {
			offset, err = f.seekSparse(offset, whence == sparse.SeekData)
		}
	default:
		offset = -1
	}
	if err == nil && offset < 0 {
		err = fserr.ErrInvalid
	}
	if err != nil {
		return 0, pathError("seek", f.name, err)
	}
	f.offset, f.listing = offset, listing{}
	return offset, nil
}

// Write writes at the offset, or with O_APPEND at the end.
func (f *File) Write(p []byte) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	err := f.modify(func() error {
		if !f.has(os.O_APPEND) {
			return f.body.writeAt(f.ctx, p, f.offset)
		}
		end := f.appendTo()
		return end.writeAt(f.ctx, p, end.size)
	})
	if err != nil {
		return 0, pathError("write", f.name, err)
	}
	if f.offset += int64(len(p)); f.has(os.O_APPEND) && len(p) > 0 {
		f.offset = f.size()
	}
	return len(p), nil
}

// WriteString is Write for a string.
func (f *File) WriteString(s string) (int, error) { return f.Write([]byte(s)) }

// WriteAt writes at offset. What it skips past the end becomes a hole, which takes no space.
func (f *File) WriteAt(p []byte, offset int64) (int, error) {
	if offset < 0 || f.has(os.O_APPEND) {
		return 0, pathError("write", f.name, fserr.New(fserr.ErrInvalid, "WriteAt needs an offset of 0 or more, and a file without O_APPEND"))
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.modify(func() error { return f.body.writeAt(f.ctx, p, offset) }); err != nil {
		return 0, pathError("write", f.name, err)
	}
	return len(p), nil
}

// Truncate sets the size. Bytes that it cuts off never come back. With O_APPEND, it first commits what was appended.
func (f *File) Truncate(size int64) error {
	if size < 0 {
		return pathError("truncate", f.name, fserr.ErrInvalid)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	return pathError("truncate", f.name, f.modify(func() error {
		if f.has(os.O_APPEND) && !f.body.changed {
			if err := f.catchUp(); err != nil {
				return err
			}
		}
		return f.body.truncate(f.ctx, size)
	}))
}

func (f *File) modify(change func() error) error {
	if err := f.usable(); err != nil {
		return err
	}
	if !f.writable() {
		return fserr.New(syscall.EBADF, "the file is not open for writing")
	}
	f.ahead = readAhead{}
	err := change()
	if err == nil && f.has(os.O_SYNC) {
		err = f.commit()
	}
	if !errors.Is(err, errTooLarge) { // that is refused before anything changes
		f.failure = err
	}
	return err
}

// Sync commits the changes so far: they become durable and visible together.
func (f *File) Sync() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	err := f.usable()
	if err == nil {
		err = f.commit()
		f.failure = err
	}
	return pathError("sync", f.name, err)
}

func (f *File) pending() bool { return f.body.changed || f.tail != nil || f.body.base.inode == 0 }

func (f *File) commit() (err error) {
	if !f.pending() {
		return nil
	}
	if f.body.changed {
		if err = f.body.commit(f.ctx, f.name, f.options); errors.Is(err, fs.ErrExist) && f.options.followLink {
			err = ErrConflict
		}
	} else {
		err = f.commitAppend()
	}
	if err != nil {
		return err
	}
	o := &f.options
	f.info.fileVersion, f.info.mtime = f.body.base, time.Now().UnixNano()
	if o.mtime != nil {
		f.info.mtime = *o.mtime
	}
	if o.mode != nil {
		f.info.mode = posixmode.FileMode(*o.mode)
	}
	if o.owner != nil {
		f.info.uid, f.info.gid = o.owner.Uid, o.owner.Gid
	}
	o.ifAbsent, o.ifVersion = false, 0
	f.ahead = readAhead{}
	return nil
}

// Close commits like Sync, and releases the file.
func (f *File) Close() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	var err error
	if f.closed || f.failure != nil || f.pending() {
		if err = f.usable(); err == nil {
			err = f.commit()
		}
	}
	f.release()
	return pathError("close", f.name, err)
}

// Abort closes the file and drops what is not committed. After Close it does
// nothing, so it can be deferred.
func (f *File) Abort() {
	f.cancel() // first, to end a call that holds the lock
	f.mu.Lock()
	defer f.mu.Unlock()
	f.release()
}

func (f *File) release() {
	f.cancel()
	f.closed, f.ahead = true, readAhead{}
	f.body.drop()
	f.dropTail()
}
