package transfer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"sync/atomic"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/flatdfs/flatdfs/client"
)

// parallelDeletes is how many entries of a directory are removed at once. Concurrent removals share writes to etcd.
const parallelDeletes = 64

// deleteRemoteExtras removes the remote entries that the local directory lacks. It removes nothing unless it could list
// dir completely. It rewinds dir for the caller.
func (j *Job) deleteRemoteExtras(ctx context.Context, e entry, dir *os.File) error {
	listed, err := dir.Readdirnames(0)
	if err == nil {
		_, err = dir.Seek(0, io.SeekStart)
	}
	if err != nil {
		return fmt.Errorf("%w; nothing in %s was copied or deleted", err, e.remote)
	}
	keep := make(names, len(listed))
	for _, name := range listed {
		keep[name] = true
	}
	_, err = j.emptyRemote(ctx, e, keep)
	return err
}

// emptyRemote removes a directory's entries, except those in keep and those that are excluded.
func (j *Job) emptyRemote(ctx context.Context, e entry, keep names) (empty bool, err error) {
	var left atomic.Bool
	var removals errgroup.Group
	removals.SetLimit(parallelDeletes)
	remove := func(there *client.Info) {
		gone, err := j.deleteRemote(ctx, e.child(there.Name()), there)
		if j.recordResult(ctx, err); !gone {
			left.Store(true)
		}
	}
	for there, listErr := range j.client.List(ctx, e.remote) {
		switch err = listErr; {
		case err != nil:
		case keep[there.Name()]:
			left.Store(true)
		case there.IsDir(): // one at a time, or the calls would multiply with the depth
			remove(there)
		default:
			removals.Go(func() error { remove(there); return nil })
		}
	}
	_ = removals.Wait()
	return err == nil && !left.Load(), err
}

func (j *Job) deleteRemote(ctx context.Context, e entry, there *client.Info) (gone bool, err error) {
	if j.Exclude.match(e.relative, there.IsDir()) {
		return false, nil
	}
	remove := j.client.Remove
	if there.IsDir() && len(j.Exclude) == 0 && !j.dry() {
		remove = j.client.RemoveAll
	} else if there.IsDir() {
		if empty, err := j.emptyRemote(ctx, e, nil); !empty && !errors.Is(err, fs.ErrNotExist) {
			return false, err
		}
	}
	if j.skipForDryRun(Delete, e.remote) {
		return true, nil
	}
	if err := remove(ctx, e.remote); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return false, err
	}
	return true, nil
}

// clearRemote removes what is in the way of an entry. A directory that is not empty is removed only if Options.Delete
// is set.
func (j *Job) clearRemote(ctx context.Context, e entry, there *client.Info) error {
	if j.Exclude.match(e.relative, there.IsDir()) {
		return excludedInTheWay(e.remote)
	}
	if there.IsDir() && !j.Delete {
		for _, err := range j.client.List(ctx, e.remote) {
			if errors.Is(err, fs.ErrNotExist) {
				return nil
			} else if err != nil {
				return err
			}
			return j.directoryInTheWay(e.remote)
		}
		if j.skipForDryRun(Delete, e.remote) {
			return nil
		}
		return j.client.Remove(ctx, e.remote)
	}
	gone, err := j.deleteRemote(ctx, e, there)
	if !gone && err == nil || errors.Is(err, syscall.ENOTEMPTY) {
		return j.directoryInTheWay(e.remote)
	}
	return err
}
