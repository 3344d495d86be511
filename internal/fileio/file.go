package fileio

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/metaclient"
	"github.com/flatdfs/flatdfs/internal/sparse"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// File is an open file, with methods like those of os.File. It is safe for concurrent use.
// Nobody else sees its writes until Sync or Close. After a failed write or commit it can only be closed.
type File struct {
	ctx    context.Context //nolint:containedctx // the io interfaces have no place for it
	cancel context.CancelFunc
	recent atomic.Pointer[cachedUnit]

	mu      sync.Mutex
	view    view // its flags never change, and may be read without the lock
	offset  int64
	ahead   readAhead
	unpin   func() // nil unless the file is pinned
	failure error
	closed  bool
}

// Context ends when the file is closed, or with the context that it was opened with.
func (f *File) Context() context.Context { return f.ctx }

// Err returns why the file can no longer be used, or nil.
func (f *File) Err() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.err()
}

func (f *File) err() error {
	switch {
	case f.closed:
		return fs.ErrClosed
	case f.failure != nil:
		return f.failure
	default:
		return f.ctx.Err()
	}
}

// Stat describes the version that was opened, with this File's own changes.
// If the file is writable, the entry may not tell where the bytes are, so it is no use to OpenEntry.
func (f *File) Stat() (entry metaclient.Entry, writable bool, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed {
		return entry, false, fs.ErrClosed
	}
	if entry, writable = f.view.entry, f.view.flags.writable(); writable {
		entry.Size = f.view.size()
	}
	return entry, writable, nil
}

// Version returns the version that was opened or last committed, also after Close.
func (f *File) Version() ident.Version {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.view.entry.Version
}

// Seek also takes sparse.SeekData and sparse.SeekHole.
func (f *File) Seek(offset int64, whence int) (int64, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	err := f.err()
	switch whence {
	case io.SeekStart:
	case io.SeekCurrent:
		offset += f.offset
	case io.SeekEnd:
		offset += f.view.size()
	case sparse.SeekData, sparse.SeekHole:
		if err == nil {
			offset, err = f.view.seekSparse(offset, whence == sparse.SeekData)
		}
	default:
		offset = -1
	}
	if err == nil && offset < 0 {
		err = fserr.ErrInvalid
	}
	if err != nil {
		return 0, err
	}
	f.offset = offset
	return offset, nil
}

// Write writes at the offset, or with O_APPEND at the end.
func (f *File) Write(p []byte) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	appends := f.view.flags.has(os.O_APPEND)
	err := f.modify(func() error {
		if !appends {
			return f.view.body.writeAt(f.ctx, p, f.offset)
		}
		end := f.view.appendTo()
		return end.writeAt(f.ctx, p, end.size)
	})
	if err != nil {
		return 0, err
	}
	if f.offset += int64(len(p)); appends && len(p) > 0 {
		f.offset = f.view.size()
	}
	return len(p), nil
}

// WriteAt writes at offset. What it skips past the end becomes a hole.
func (f *File) WriteAt(p []byte, offset int64) (int, error) {
	if offset < 0 || f.view.flags.has(os.O_APPEND) {
		return 0, fserr.New(fserr.ErrInvalid, "WriteAt needs an offset of 0 or more, and a file without O_APPEND")
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.modify(func() error { return f.view.body.writeAt(f.ctx, p, offset) }); err != nil {
		return 0, err
	}
	return len(p), nil
}

// Truncate sets the size. With O_APPEND, it first commits what was appended.
func (f *File) Truncate(size int64) error {
	if size < 0 {
		return fserr.ErrInvalid
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.modify(func() error { return f.view.truncate(f.ctx, size) })
}

// PunchHole makes a range read as zeros, and frees the extents that lie wholly inside it. The size stays.
func (f *File) PunchHole(offset, length int64) error {
	if offset < 0 || length <= 0 || f.view.flags.has(os.O_APPEND) {
		return fserr.New(fserr.ErrInvalid,
			"a hole needs an offset of 0 or more, a length of 1 or more, and a file without O_APPEND")
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.view.client.meta.CheckFormat2(f.ctx); err != nil {
		return err
	}
	return f.modify(func() error { return f.view.body.punch(f.ctx, offset, length) })
}

// Pin keeps the file for as long as it is open, even if it loses its last name. It first commits a file that is new.
func (f *File) Pin() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.err(); err != nil || f.unpin != nil {
		return err
	}
	if f.view.body.base.Inode == 0 {
		if f.failure = f.view.commit(f.ctx); f.failure != nil {
			return f.failure
		}
	}
	return f.view.client.meta.InSession(f.ctx, func(s *metaclient.Session) error {
		op := &wire.Pin{Draft: s.NewDraft()}
		reply, err := s.Change(f.ctx, &wire.Request{At: uint64(f.view.body.base.Inode), Op: &wire.Request_Pin{Pin: op}})
		if unpin := func() { s.DiscardLater(op.Draft) }; err == nil {
			f.unpin = unpin
		} else if reply == nil {
			unpin()
		}
		return metaclient.NoEffect(err)
	})
}

// modify makes a change. If that fails halfway the view is in an unknown state, so the failure is kept.
func (f *File) modify(change func() error) error {
	if err := f.err(); err != nil {
		return err
	}
	if !f.view.flags.writable() {
		return fserr.New(syscall.EBADF, "the file is not open for writing")
	}
	f.ahead = readAhead{}
	err := change()
	if err == nil && f.view.flags.has(os.O_SYNC) {
		err = f.view.commit(f.ctx)
	}
	if !errors.Is(err, errTooLarge) && !errors.Is(err, errManyHoles) { // those are refused before anything changes
		f.failure = err
	}
	return err
}

// Sync commits the changes so far: they become durable and visible together.
func (f *File) Sync() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.err(); err != nil || !f.view.pending() {
		return err
	}
	f.ahead, f.failure = readAhead{}, f.view.commit(f.ctx)
	return f.failure
}

// Close commits like Sync, and releases the file. With nothing to commit, it succeeds even if the context has ended.
func (f *File) Close() (err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed || f.failure != nil || f.view.pending() {
		if err = f.err(); err == nil {
			err = f.view.commit(f.ctx)
		}
	}
	f.release()
	return err
}

// Abort closes the file and drops what is not committed. After Close it does nothing.
func (f *File) Abort() {
	f.cancel() // first, to end a call that holds the lock
	f.mu.Lock()
	defer f.mu.Unlock()
	f.release()
}

func (f *File) release() {
	f.cancel()
	f.closed, f.ahead = true, readAhead{}
	if f.view.drop(); f.unpin != nil {
		f.unpin()
		f.unpin = nil
	}
}
