// Package shared lets concurrent callers wait for one piece of work that they all need.
package shared

import (
	"context"

	"golang.org/x/sync/singleflight"
)

// Work runs one function at a time. The zero value is ready to use.
type Work struct{ group singleflight.Group }

// Do starts work unless some is under way, and waits for the result. The work goes on if ctx ends first.
func (w *Work) Do(ctx context.Context, work func() error) error {
	select {
	case result := <-w.group.DoChan("", func() (any, error) { return nil, work() }):
		return result.Err
	case <-ctx.Done():
		return ctx.Err()
	}
}
