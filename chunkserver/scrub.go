package chunkserver

import (
	"context"
	"math/rand/v2"
	"time"

	"golang.org/x/time/rate"

	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/pkg/flatlfs"
)

const (
	// scrubDelay postpones the first scrub, so that it does not compete with the work after a start.
	scrubDelay = 10 * time.Minute
	// scrubMinCost is the least that a block counts against the rate limit, which thereby also limits I/Os per second.
	scrubMinCost = 32 << 10
)

// scrubLoop reads every block now and then, so that damage is found while other copies are good.
func (s *Server) scrubLoop(ctx context.Context, d *disk) {
	limiter := rate.NewLimiter(rate.Limit(s.cfg.ScrubRate), flatlfs.MaxBlockSize)
	for next := time.Now().Add(min(scrubDelay, s.cfg.ScrubInterval)); retry.Sleep(ctx, time.Until(next)) == nil; {
		next = time.Now().Add(s.cfg.ScrubInterval)
		// Start at a random block and wrap around. That way every block is scrubbed eventually, even on a server that
		// always restarts before a pass is complete.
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
				s.verifyBlock(d, id)
				d.meters.scrubbedBytes.Add(int64(size))
			}
		}
		d.meters.scrubs.Add(1)
	}
}
