// Package retry paces repeated attempts.
package retry

import (
	"context"
	"math/rand/v2"
	"time"
)

const (
	firstPause = 4 * time.Millisecond
	lastPause  = 250 * time.Millisecond
)

// Pacer spaces attempts by growing, random pauses. The zero value is ready to use.
type Pacer struct {
	start time.Time
	pause time.Duration
}

// Elapsed returns the time since the first Wait.
func (p *Pacer) Elapsed() time.Duration {
	if p.start.IsZero() {
		return 0
	}
	return time.Since(p.start)
}

// Wait pauses before the next attempt.
func (p *Pacer) Wait(ctx context.Context) error {
	if p.start.IsZero() {
		p.start = time.Now()
	}
	p.pause = min(max(2*p.pause, firstPause), lastPause)
	return Sleep(ctx, p.pause/2+rand.N(p.pause/2))
}

// Sleep waits for d, or returns the error of ctx if that ends first.
func Sleep(ctx context.Context, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-ctx.Done():
	case <-timer.C:
	}
	return ctx.Err()
}
