package blockio

import (
	"cmp"
	"sync/atomic"
	"time"

	"github.com/flatdfs/flatdfs/internal/rpc"
)

const (
	// A read also asks the next copy once it has taken hedgeFloor, and hedgeFactor times the typical time.
	hedgeFloor  = 50 * time.Millisecond
	hedgeFactor = 8
	// A write is slow if it took slowWrite, and slowFactor times as long as the quickest of late.
	slowWrite  = time.Second
	slowFactor = 10
)

// sizeClass is 0 for a small transfer and 1 for a bulk one. Their times are tracked apart.
func sizeClass(bytes int) int { return min(bytes/rpc.BulkSize, 1) }

// typicalTime is a moving average of how long a read takes.
type typicalTime struct{ nanos atomic.Int64 }

func (t *typicalTime) add(took time.Duration) {
	old := t.nanos.Load()
	t.nanos.Store(old + (int64(took)-old)/16)
}

func (t *typicalTime) hedgeAfter() time.Duration {
	return max(hedgeFloor, hedgeFactor*time.Duration(t.nanos.Load()))
}

// shortestTime is about the shortest time that a write has taken of late.
type shortestTime struct{ nanos atomic.Int64 }

// isSlow records how long a write took, and reports whether that stands out. The estimate rises
// a little with each write, so if the whole cluster gets slower, no disk is blamed for long.
func (t *shortestTime) isSlow(took time.Duration) bool {
	best := time.Duration(t.nanos.Load())
	t.nanos.Store(int64(min(took, cmp.Or(best+best/32, took))))
	return best > 0 && took > max(slowWrite, slowFactor*best)
}
