package client

import (
	"context"
	"iter"
	"slices"
	"syscall"
	"time"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/metaclient"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// Trashed is something in the trash, with all that was removed along with it.
type Trashed struct {
	// Path is the one that it had.
	Path  string    `json:"path"`
	IsDir bool      `json:"is_dir"`
	Time  time.Time `json:"time"`
	// UsedBytes and Entries count as those of a Volume do.
	UsedBytes int64 `json:"used_bytes"`
	Entries   int64 `json:"entries"`
}

func (c *Client) trashed(ctx context.Context, name string, summary bool) iter.Seq2[*wire.Trashed, error] {
	return func(yield func(*wire.Trashed, error) bool) {
		for cursor, more := [][]byte(nil), true; more; {
			op := &wire.ListTrash{Path: []byte(name), Summary: summary, Cursor: cursor}
			reply, err := c.ask(ctx, "list trash of", name, &wire.Request{Op: &wire.Request_ListTrash{ListTrash: op}})
			if err != nil {
				yield(nil, err)
				return
			}
			for _, t := range reply.Trashed {
				if !yield(t, nil) {
					return
				}
			}
			cursor, more = reply.Cursor, reply.More
		}
	}
}

// ListTrash yields what has been removed at or below a path, from the trash of the one volume that the path is or
// lies in. The oldest comes first, to within a minute. An error is the last thing yielded.
func (c *Client) ListTrash(ctx context.Context, name string) iter.Seq2[Trashed, error] {
	return func(yield func(Trashed, error) bool) {
		for t, err := range c.trashed(ctx, name, false) {
			found := Trashed{
				Path: string(t.GetPath()), IsDir: t.GetIsDirectory(), Time: time.Unix(0, t.GetTimeNanos()),
				UsedBytes: t.GetUsedBytes(), Entries: t.GetEntries(),
			}
			if !yield(found, err) {
				return
			}
		}
	}
}

// removalPause ends a run of removals.
const removalPause = time.Minute

// RestoreTrash puts back what last had a path. For a tree that was removed entry by entry, that is all
// which was removed below the path in one run, without a pause of minutes. A further call gets the run before.
//
// It makes missing parents, and merges directories. It replaces nothing: what it cannot put back because the name
// is taken stays in the trash, and if that is part of the last removal, it fails with fs.ErrExist after doing the rest.
func (c *Client) RestoreTrash(ctx context.Context, name string) error {
	var batches []*wire.Trashed
	for t, err := range c.trashed(ctx, name, true) {
		if err != nil {
			return err
		}
		if n := len(batches); n > 0 &&
			(t.Whole || batches[n-1].Whole || time.Duration(t.FirstNanos-batches[n-1].LastNanos) > removalPause) {
			batches = batches[:0]
		}
		batches = append(batches, t)
	}
	err := fserr.New(syscall.ENOENT, "the trash of its volume has nothing of that path; "+
		"if that became a volume after the removal, rename it for a moment")
	var taken int64
	for i, t := range slices.Backward(batches) {
		var left int64
		if left, err = c.untrash(ctx, name, t.Batch); err != nil {
			break
		} else if i == len(batches)-1 { // in earlier batches they are older versions
			taken = left
		}
	}
	if err == nil && taken > 0 {
		err = fserr.New(syscall.EEXIST,
			"%d of its names are taken, and stay in the trash; move away what has them, and try again", taken)
	}
	return pathError("restore", name, err)
}

func (c *Client) untrash(ctx context.Context, name string, batch uint64) (left int64, err error) {
	err = c.meta.InSession(ctx, func(s *metaclient.Session) error {
		for cursor := [][]byte(nil); ; {
			op := &wire.Untrash{Path: []byte(name), Batch: batch, Cursor: cursor}
			reply, err := s.Change(ctx, &wire.Request{Op: &wire.Request_Untrash{Untrash: op}})
			if left += reply.GetLeft(); err != nil || !reply.More {
				return err
			}
			if len(reply.Cursor) > 0 {
				cursor = reply.Cursor
			}
		}
	})
	return left, err
}

// EmptyTrash gives up all that is in a volume's trash. It needs the role admin.
func (c *Client) EmptyTrash(ctx context.Context, volume string) error {
	op := &wire.Request_EmptyTrash{EmptyTrash: &wire.EmptyTrash{Path: []byte(volume)}}
	return c.changePath(ctx, "empty trash of", volume, &wire.Request{Op: op})
}
