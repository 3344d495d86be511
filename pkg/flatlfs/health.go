package flatlfs

import (
	"errors"
	"fmt"

	"github.com/flatdfs/flatdfs/internal/buffer"
)

// presentSize returns the device's current size, and marks the device as failed if that is unavailable or
// zero. Linux sets the size of a block device to zero when its volume is detached or its controller dies.
func (m *medium) presentSize() (int64, error) {
	size, err := m.Size()
	if f, ok := m.Device.(file); ok && f.isBlockDevice && err == nil && size == 0 {
		err = errors.New("its size is zero, so it may have been detached")
	}
	if err != nil {
		return 0, m.fail(err)
	}
	return size, nil
}

// checkHealth marks the device as failed if it has vanished, shrunk or become unreadable, even though no
// write has failed. Otherwise the disk's owner would go on counting on its blocks, and could add more that
// nobody can read.
func (d *Disk) checkHealth() {
	d.checkpointer.mu.Lock()
	g := d.checkpointer.last.geometry
	d.checkpointer.mu.Unlock()
	size, err := d.dev.presentSize()
	switch had := g.devicePages * pageSize; {
	case err != nil || d.dev.err() != nil:
	case size < had:
		_ = d.dev.fail(fmt.Errorf("it has shrunk from %d bytes to %d", had, size))
	case d.dev.readFailed.Swap(false):
		// A read has failed, which may be just one bad sector. The device as a whole counts as failed only if
		// none of the three superblocks can be read either.
		page := buffer.Aligned(pageSize)
		for _, at := range g.superblocks() {
			if err = d.dev.read(page, at); err == nil {
				return
			}
		}
		_ = d.dev.fail(fmt.Errorf("neither end of it can be read: %w", err))
	}
}
