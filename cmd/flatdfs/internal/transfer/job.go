// Package transfer copies files and trees between the local file system and FlatDFS.
package transfer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"

	"golang.org/x/sync/semaphore"

	"github.com/flatdfs/flatdfs/client"
)

const (
	// memoryBudget is shared by the files in flight: up to 256 small ones, or 4 large ones.
	memoryBudget = 128 << 20
	minWeight    = memoryBudget / 256
	maxWeight    = memoryBudget / 4
	parallelDirs = 128
	// maxOutages is how many files in a row may find the cluster unavailable before a job gives up.
	maxOutages = 32
)

// Totals counts what a tree holds.
type Totals struct {
	Bytes       int64 `json:"bytes"`
	Files       int64 `json:"files"`
	Directories int64 `json:"directories"`
	Symlinks    int64 `json:"symlinks"`
}

func (t *Totals) add(info fs.FileInfo) {
	switch {
	case info.IsDir():
		t.Directories++
	case info.Mode().Type() == fs.ModeSymlink:
		t.Symlinks++
	case info.Mode().IsRegular():
		t.Files, t.Bytes = t.Files+1, t.Bytes+info.Size()
	}
}

// RemoteTotals counts root and everything below it.
func RemoteTotals(ctx context.Context, c *client.Client, root string) (t Totals, err error) {
	err = c.Walk(ctx, root, func(_ string, info *client.Info, err error) error {
		if err == nil {
			t.add(info)
		}
		return err
	})
	return t, err
}

// LocalTotals counts root and what can be read below it.
func LocalTotals(ctx context.Context, root string) (t Totals, err error) {
	if root, err = filepath.EvalSymlinks(root); err != nil {
		return t, err
	}
	err = filepath.WalkDir(root, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil {
			if info, err := entry.Info(); err == nil {
				t.add(info)
			}
		}
		return ctx.Err()
	})
	return t, err
}

// Job is one copy. In a tree it reports what it cannot copy, and goes on with the rest.
type Job struct {
	// Overwrite has a tree's files copied even where the target looks the same.
	Overwrite bool

	client *client.Client
	report func(error)
	memory *semaphore.Weighted
	dirs   *semaphore.Weighted
	giveUp context.CancelCauseFunc

	bytes, files, directories, symlinks atomic.Int64
	skipped, skippedBytes               atomic.Int64
	missing, outages                    atomic.Int64

	mu    sync.Mutex
	links []string // local ones, to look at when all is copied
}

// New returns a job that calls report, concurrently, for each problem that does not end it.
func New(c *client.Client, report func(error)) *Job {
	return &Job{client: c, report: report, memory: semaphore.NewWeighted(memoryBudget), dirs: semaphore.NewWeighted(parallelDirs)}
}

// Done returns what has been copied so far.
func (j *Job) Done() Totals {
	return Totals{j.bytes.Load(), j.files.Load(), j.directories.Load(), j.symlinks.Load()}
}

// Skipped returns the files that were left as they are.
func (j *Job) Skipped() Totals { return Totals{Files: j.skipped.Load(), Bytes: j.skippedBytes.Load()} }

// skips reports whether the target of a regular file can stay. A file gets its time only together with all its bytes.
func (j *Job) skips(source, target fs.FileInfo, mode fs.FileMode) bool {
	same := !j.Overwrite && target.Mode() == mode && target.Size() == source.Size() && target.ModTime().Equal(source.ModTime())
	if same {
		j.skipped.Add(1)
		j.skippedBytes.Add(source.Size())
	}
	return same
}

// tree runs the copy of a tree and sums up how it went.
func (j *Job) tree(ctx context.Context, copyTop func(context.Context) error) error {
	ctx, j.giveUp = context.WithCancelCause(ctx)
	defer j.giveUp(nil)
	err := copyTop(ctx)
	switch cause := context.Cause(ctx); {
	case errors.Is(cause, context.Canceled):
		return errors.New("interrupted; run the same command again to finish")
	case cause != nil:
		return fmt.Errorf("gave up: %w; run the same command again to finish", cause)
	case err != nil:
		return err
	}
	j.noteDanglingLinks()
	if n := j.missing.Load(); n > 0 {
		return fmt.Errorf("%d of the entries could not be copied; the rest were", n)
	}
	return nil
}

// finished records how one entry of a tree went.
func (j *Job) finished(ctx context.Context, err error) {
	switch {
	case err == nil:
		j.outages.Store(0)
	case ctx.Err() != nil:
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, client.ErrUnavailable) && j.outages.Add(1) >= maxOutages:
		j.giveUp(err)
	default:
		j.missing.Add(1)
		j.report(err)
	}
}

// startFile copies a file or link in the background, once there is room.
func (j *Job) startFile(ctx context.Context, entries *sync.WaitGroup, size int64, copyFile func() error) {
	weight := min(max(3*min(size, maxWeight), minWeight), maxWeight)
	if j.memory.Acquire(ctx, weight) == nil {
		entries.Go(func() {
			defer j.memory.Release(weight)
			j.finished(ctx, copyFile())
		})
	}
}

// startDir copies a directory in the background if it can, and else at once:
// waiting for a turn could deadlock, since its ancestors hold theirs.
func (j *Job) startDir(ctx context.Context, entries *sync.WaitGroup, copyDir func() error) {
	if !j.dirs.TryAcquire(1) {
		j.finished(ctx, copyDir())
		return
	}
	entries.Go(func() {
		defer j.dirs.Release(1)
		j.finished(ctx, copyDir())
	})
}

// counting adds what passes through it to the job's bytes.
type counting struct {
	io.Writer
	job *Job
}

func (c counting) Write(p []byte) (int, error) {
	n, err := c.Writer.Write(p)
	c.job.bytes.Add(int64(n))
	return n, err
}

func joinRemote(dir, name string) string { return strings.TrimRight(dir, "/") + "/" + name }

func needsRecursive(path string) error {
	return fmt.Errorf("%s is a directory; to copy it with all that it holds, add -r", path)
}
