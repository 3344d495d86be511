package etcdroom

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/flatdfs/flatdfs/internal/retry"
)

const (
	// The log may grow at a rate that would use up the room that is left in logFillTime, and pages in
	// pageFillTime. Both are longer than the lag in etcd's figures. Pages may be faster, since they
	// mostly replace others.
	logFillTime  = 8 * time.Second
	pageFillTime = 1500 * time.Millisecond
	burstTime    = 250 * time.Millisecond
	// minRate, in bytes a second, lets deletes go on however full etcd is.
	minRate      = 32 << 10
	pollInterval = 2 * time.Millisecond
)

// Throttle slows writes to etcd down as the room there runs out, so that no burst can fill it before
// the leader has heard of its size. With a quota of some GiB, no caller is fast enough to be slowed.
type Throttle struct {
	room      func() int64
	fillTime  time.Duration
	heldSince atomic.Pointer[time.Time] // if set, nothing is allowed
	debt      atomic.Int64              // bytes that were written ahead of the allowed rate
	turn      chan struct{}             // lines up those who wait

	mu     sync.Mutex
	paidAt time.Time
}

func newThrottle(room func() int64, fillTime time.Duration) *Throttle {
	return &Throttle{room: room, fillTime: fillTime, turn: make(chan struct{}, 1)}
}

// bytesIn returns how much may be written in that time.
func (th *Throttle) bytesIn(d time.Duration) int64 {
	return int64(max(float64(th.room())/th.fillTime.Seconds(), minRate) * d.Seconds())
}

// Charge counts bytes that were just written.
func (th *Throttle) Charge(bytes int) { th.debt.Add(int64(bytes)) }

// Hold stops all writes, or lets them go on.
func (th *Throttle) Hold(on bool) {
	if !on {
		th.heldSince.Store(nil)
	} else if th.heldSince.Load() == nil {
		th.heldSince.Store(new(time.Now()))
	}
}

func (th *Throttle) heldFor() time.Duration {
	if since := th.heldSince.Load(); since != nil {
		return time.Since(*since)
	}
	return 0
}

// Allows reports whether the next write may be made now.
func (th *Throttle) Allows() bool {
	if th.heldSince.Load() != nil {
		return false
	}
	burst := th.bytesIn(burstTime)
	if th.debt.Load() <= burst {
		return true
	}
	th.mu.Lock()
	defer th.mu.Unlock()
	paid := min(th.debt.Load(), th.bytesIn(min(time.Since(th.paidAt), burstTime)))
	th.paidAt = time.Now()
	return th.debt.Add(-paid) <= burst
}

// Wait returns when the next write may be made, or ctx has ended.
func (th *Throttle) Wait(ctx context.Context) {
	select {
	case th.turn <- struct{}{}:
		defer func() { <-th.turn }()
	case <-ctx.Done():
		return
	}
	for !th.Allows() && retry.Sleep(ctx, pollInterval) == nil {
	}
}
