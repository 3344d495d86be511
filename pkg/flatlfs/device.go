package flatlfs

import (
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"syscall"
)

// Device is the storage under a Disk. Its methods are called concurrently,
// with offsets, lengths and buffers that are aligned to 4,096 bytes.
//
// A power cut may drop, reorder or tear any write that no Flush has followed.
type Device interface {
	io.ReaderAt
	io.WriterAt
	// Flush makes durable every write that returned before the call.
	Flush() error
	// Size returns the present size in bytes.
	Size() (int64, error)
	io.Closer
}

// Discarder is a Device that can be told that a range is no longer needed.
// What the range holds afterwards is unspecified.
type Discarder interface {
	Discard(offset, length int64) error
}

// medium addresses a Device in pages, and refuses all writes after the first failure. The kernel reports a
// lost write only once, so a later flush that succeeds would prove nothing.
type medium struct {
	Device
	queue    ioQueue
	readOnly bool // writes and flushes do nothing
	// flushing serialises flushes. Otherwise one could succeed while a concurrent one has been given the
	// kernel's only report of an error, and has not recorded it yet.
	flushing sync.Mutex
	failure  atomic.Pointer[error]
	written  atomic.Int64 // bytes
	// readFailed asks checkHealth to find out whether any read still works.
	readFailed atomic.Bool
}

func newMedium(dev Device) *medium { return &medium{Device: dev, queue: newQueue(dev)} }

func (m *medium) Close() error {
	m.queue.close()
	return m.Device.Close()
}

func (m *medium) read(buf []byte, at pageNo) error {
	_, err := m.ReadAt(buf, at.offset())
	return err
}

func (m *medium) readAsync(buf []byte, at pageNo, done func(error)) {
	m.queue.submit(ioRequest{buf: buf, offset: at.offset(), done: done})
}

// writeData writes pages that may lie in a hole of a sparse file. Nothing depends on those pages yet, so if
// the underlying file system is full it returns ErrNoSpace, and the device does not count as failed.
func (m *medium) writeData(buf []byte, at pageNo) error {
	if err := m.err(); err != nil || m.readOnly {
		return err
	}
	m.written.Add(int64(len(buf)))
	_, err := m.WriteAt(buf, at.offset())
	return m.wroteData(err)
}

func (m *medium) writeDataAsync(buf []byte, at pageNo, done func(error)) {
	if err := m.err(); err != nil {
		done(err)
		return
	}
	m.written.Add(int64(len(buf)))
	wrote := func(err error) { done(m.wroteData(err)) }
	m.queue.submit(ioRequest{write: true, buf: buf, offset: at.offset(), done: wrote})
}

func (m *medium) wroteData(err error) error {
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		return fmt.Errorf("%w: the file system that holds it is full; make room there: %w", ErrNoSpace, err)
	}
	return m.fail(err)
}

func (m *medium) writeMetadata(buf []byte, at pageNo) error {
	if err := m.err(); err != nil || m.readOnly {
		return err
	}
	m.written.Add(int64(len(buf)))
	_, err := m.WriteAt(buf, at.offset())
	return m.fail(err)
}

func (m *medium) flush() error {
	m.flushing.Lock()
	defer m.flushing.Unlock()
	if err := m.err(); err != nil || m.readOnly {
		return err
	}
	return m.fail(m.Flush())
}

// fail records cause, if there is one, and returns the first failure.
func (m *medium) fail(cause error) error {
	if cause != nil {
		m.failure.CompareAndSwap(nil, new(fmt.Errorf("%w: %w", ErrFailed, cause)))
	}
	return m.err()
}

func (m *medium) err() error {
	if err := m.failure.Load(); err != nil {
		return *err
	}
	return nil
}
