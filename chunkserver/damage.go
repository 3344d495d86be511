package chunkserver

import (
	"errors"
	"sync"

	"github.com/flatdfs/flatdfs/pkg/flatlfs"
)

const (
	// maxDamaged limits how many damaged blocks a disk remembers, and maxReported how many one heartbeat names.
	maxDamaged  = 1 << 20
	maxReported = 64
)

// damage lists the blocks that a read found bad, until they are replaced or deleted.
type damage struct {
	mu     sync.Mutex
	blocks map[flatlfs.BlockID]struct{}
}

func (d *damage) has(id flatlfs.BlockID) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	_, ok := d.blocks[id]
	return ok
}

func (d *damage) remove(id flatlfs.BlockID) {
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.blocks, id)
}

// recordRead records the outcome of any read, and reports whether it found damage.
func (s *Server) recordRead(d *disk, id flatlfs.BlockID, err error) (damaged bool) {
	if err == nil || errors.Is(err, flatlfs.ErrNotFound) ||
		errors.Is(err, flatlfs.ErrClosed) || errors.Is(err, flatlfs.ErrInvalid) {
		return false
	}
	d.damaged.mu.Lock()
	defer d.damaged.mu.Unlock()
	if len(d.damaged.blocks) == 0 { // log only the first, so that a failing disk does not flood the log
		s.cfg.Log.Warn("a block is damaged, and will be replaced", "device", d.path, "error", err)
		d.damaged.blocks = map[flatlfs.BlockID]struct{}{}
	}
	if len(d.damaged.blocks) < maxDamaged {
		d.damaged.blocks[id] = struct{}{}
	}
	return true
}

// verifyBlock reads a whole block and reports whether it is intact. If so, any earlier failure was transient, and the
// block no longer counts as damaged.
func (s *Server) verifyBlock(d *disk, id flatlfs.BlockID) bool {
	u, err := d.ReadUnits(id, 0, flatlfs.MaxBlockSize)
	u.Release()
	if s.recordRead(d, id, err); err == nil {
		d.damaged.remove(id)
	}
	return err == nil
}

// damageReport returns some of the damaged blocks and their total, and forgets deleted ones that it comes across. Maps
// are iterated in random order, so successive heartbeats name different blocks.
func (d *disk) damageReport() (sample []uint64, total int64) {
	d.damaged.mu.Lock()
	defer d.damaged.mu.Unlock()
	for id := range d.damaged.blocks {
		if _, exists := d.Size(id); !exists {
			delete(d.damaged.blocks, id)
		} else if sample = append(sample, uint64(id)); len(sample) == maxReported {
			break
		}
	}
	return sample, int64(len(d.damaged.blocks))
}
