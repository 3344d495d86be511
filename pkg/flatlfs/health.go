package flatlfs

import (
	"errors"
	"fmt"

	"github.com/flatdfs/flatdfs/internal/buffer"
)

// presentSize fails the device if it has none. Linux sets the size of a block
// device to zero when its volume is detached or its controller dies.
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

// checkHealth fails a device that has gone without a write to show it. Its owner
// would otherwise count on its blocks, and could add more that nobody can read.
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
		// One bad sector costs one block. Three, at both ends, mean that the device is bad.
		page := buffer.Aligned(pageSize)
		for _, at := range g.superblocks() {
			if err = d.dev.read(page, at); err == nil {
				return
			}
		}
		_ = d.dev.fail(fmt.Errorf("neither end of it can be read: %w", err))
	}
}
