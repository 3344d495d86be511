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

// medium addresses a Device in pages, and stops all writing after a failure:
// the kernel reports a lost write once, so a later flush proves nothing.
type medium struct {
	Device
	flushing sync.Mutex // so that no flush succeeds while another holds the error
	failure  atomic.Pointer[error]
}

func (m *medium) read(buf []byte, at pageNo) error {
	_, err := m.ReadAt(buf, at.offset())
	return err
}

// writeData writes to pages that nothing refers to yet. A full file system
// under a sparse file loses nothing then, so that is no failure of the device.
func (m *medium) writeData(buf []byte, at pageNo) error {
	if err := m.err(); err != nil {
		return err
	}
	_, err := m.WriteAt(buf, at.offset())
	if errors.Is(err, syscall.ENOSPC) {
		return fmt.Errorf("%w: the file system that holds it is full; make room there: %w", ErrNoSpace, err)
	}
	return m.fail(err)
}

func (m *medium) writeMetadata(buf []byte, at pageNo) error {
	if err := m.err(); err != nil {
		return err
	}
	_, err := m.WriteAt(buf, at.offset())
	return m.fail(err)
}

func (m *medium) flush() error {
	m.flushing.Lock()
	defer m.flushing.Unlock()
	if err := m.err(); err != nil {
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
