package chunkserver

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/pkg/flatlfs"
)

const (
	// scrubDelay keeps the first pass out of the way of a start.
	scrubDelay = 10 * time.Minute
	// scrubMinCost is what a small block counts for, so that the rate bounds the I/Os too.
	scrubMinCost = 32 << 10
	// maxDamaged bounds the damaged blocks that a disk remembers, and maxReported those in a heartbeat.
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

// noteRead records the outcome of any read, and reports whether it found damage.
func (s *Server) noteRead(d *disk, id flatlfs.BlockID, err error) (damaged bool) {
	if err == nil || errors.Is(err, flatlfs.ErrNotFound) || errors.Is(err, flatlfs.ErrClosed) || errors.Is(err, flatlfs.ErrInvalid) {
		return false
	}
	d.damaged.mu.Lock()
	defer d.damaged.mu.Unlock()
	if len(d.damaged.blocks) == 0 { // one line, however many follow
		s.cfg.Log.Warn("a block is damaged, and will be replaced", "device", d.path, "error", err)
		d.damaged.blocks = map[flatlfs.BlockID]struct{}{}
	}
	if len(d.damaged.blocks) < maxDamaged {
		d.damaged.blocks[id] = struct{}{}
	}
	return true
}

// readsWell reads a whole block. If that works, an earlier failure was a passing one.
func (s *Server) readsWell(d *disk, id flatlfs.BlockID) bool {
	u, err := d.ReadUnits(id, 0, flatlfs.MaxBlockSize)
	u.Release()
	if s.noteRead(d, id, err); err == nil {
		d.damaged.remove(id)
	}
	return err == nil
}

// damageReport returns a different sample each time, since a map's order is random.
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

// scrubLoop reads every block now and then, so that damage is found while other copies are good.
func (s *Server) scrubLoop(ctx context.Context, d *disk) {
	limiter := rate.NewLimiter(rate.Limit(s.cfg.ScrubRate), flatlfs.MaxBlockSize)
	for next := time.Now().Add(min(scrubDelay, s.cfg.ScrubInterval)); retry.Sleep(ctx, time.Until(next)) == nil; {
		next = time.Now().Add(s.cfg.ScrubInterval)
		// Starting anywhere gets to every block in the end, even on a server that restarts more often than a pass takes.
		start := rand.Int64N(d.Stats().Blocks + 1)
		for _, fromStart := range []bool{true, false} {
			n := int64(0)
			for id := range d.Blocks() {
				if n++; n > start != fromStart {
					continue
				}
				size, _ := d.Size(id)
				if limiter.WaitN(ctx, max(size, scrubMinCost)) != nil {
					return
				}
				s.readsWell(d, id)
				d.meters.scrubbedBytes.Add(int64(size))
			}
		}
		d.meters.scrubs.Add(1)
	}
}
