package blockio

import (
	"context"
	"errors"
	"io/fs"
	"time"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/metaclient"
	"github.com/flatdfs/flatdfs/internal/retry"
)

// ErrGone means that no disk has a block. Only the caller can tell whether
// that is a loss, or whether the block's file has been replaced since.
var ErrGone = errors.New("the block is gone")

// readPatience is how long a read waits while no copy can be reached: long enough for a restart.
const readPatience = 10 * time.Second

// Range is Count bytes of a block from Start on, all within its Length.
type Range struct {
	metaclient.Location
	Start, Count int
	Origin       metaclient.Origin
}

// Read returns bytes from any copy that passes its checksum. They are the caller's to keep.
func (c *Client) Read(ctx context.Context, r Range) ([]byte, error) {
	var pacer retry.Pacer
	set := c.meta.CachedSet(r.Set)
	for failure := ErrGone; ; {
		if set != nil {
			var data []byte
			if data, failure = c.readAnyCopy(ctx, set, r); failure == nil {
				return data, nil
			}
		}
		// A server refuses a token if the key has changed: either the token is old, or the server has yet to hear.
		unreachable := errors.Is(failure, fserr.ErrUnavailable) || errors.Is(failure, fs.ErrPermission)
		if unreachable {
			if err := c.meta.Pause(ctx, &pacer, readPatience, failure); err != nil {
				return nil, err
			}
		}
		// The copies may have moved.
		current, err := c.meta.Locate(ctx, r.Location, r.Origin)
		switch {
		case errors.Is(err, fs.ErrNotExist):
			return nil, ErrGone
		case err != nil:
			return nil, err
		case !unreachable && set != nil && set.Equal(current.Set):
			if !current.Unsure {
				return nil, failure
			}
			if err := c.meta.Pause(ctx, &pacer, readPatience, failure); err != nil {
				return nil, err
			}
		}
		set, r.Token = current.Set, current.Token
	}
}
