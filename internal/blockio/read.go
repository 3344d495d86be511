package blockio

import (
	"context"
	"errors"
	"io/fs"
	"time"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/retry"
)

// ErrGone means that no disk has a block. Only the caller can tell whether
// that is a loss, or whether the block's file has been replaced since.
var ErrGone = errors.New("the block is gone")

// readPatience is how long a read waits while no copy can be reached: long enough for a restart.
const readPatience = 10 * time.Second

// Range is Count bytes of a block from Start on, all within its Length.
type Range struct {
	ident.BlockRef
	Start, Count int
}

// Whole returns the range of all bytes of a block.
func Whole(ref ident.BlockRef) Range { return Range{ref, 0, int(ref.Length)} }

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
		unreachable := errors.Is(failure, fserr.ErrUnavailable)
		if unreachable {
			if err := c.meta.Pause(ctx, &pacer, readPatience, failure); err != nil {
				return nil, err
			}
		}
		// The copies may have moved.
		current, unsure, err := c.meta.Locate(ctx, r.BlockRef)
		switch {
		case errors.Is(err, fs.ErrNotExist):
			return nil, ErrGone
		case err != nil:
			return nil, err
		case !unreachable && set != nil && set.Equal(current):
			if !unsure {
				return nil, failure
			}
			if err := c.meta.Pause(ctx, &pacer, readPatience, failure); err != nil {
				return nil, err
			}
		}
		set = current
	}
}
