// Package transfer copies files and trees between the local file system and FlatDFS.
package transfer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"

	"golang.org/x/sync/semaphore"

	"github.com/flatdfs/flatdfs/client"
)

const (
	// memoryBudget is shared by the files in flight: up to maxFiles small ones, or 4 large ones.
	memoryBudget = 128 << 20
	maxWeight    = memoryBudget / 4
	maxFiles     = 256
	maxDirs      = 128
	// openPerWorker is how many descriptors the copy of one file or directory may hold, at any depth.
	openPerWorker = 3
	// ampleOpenFiles is a limit on open files that holds nothing back.
	ampleOpenFiles = 1 << 16
	// maxOutages is how many files in a row may find no cluster, or no space, before a job gives up.
	maxOutages  = 32
	readDirStep = 1024
)

// Options say how to copy.
type Options struct {
	// Recursive allows directories.
	Recursive bool
	// Overwrite has a tree's files copied even where the target looks the same.
	Overwrite bool
	// Delete removes from a tree's target what its source does not have.
	Delete bool
	// Exclude names what is neither copied nor deleted.
	Exclude Patterns
	// DryRun, if set, is told each change, concurrently, and none is made.
	DryRun func(action Action, target string)
}

// Action is a kind of change to the target.
type Action string

// The actions that a dry run tells of.
const (
	Copy   Action = "copy"
	Mkdir  Action = "mkdir"
	Delete Action = "delete"
)

// Job is one copy. In a tree it reports what it cannot copy, and goes on with the rest.
type Job struct {
	Options

	client    *client.Client
	report    func(error)
	memory    *semaphore.Weighted
	minWeight int64
	dirs      *semaphore.Weighted
	abort     context.CancelCauseFunc

	bytes, files, directories, symlinks atomic.Int64
	skipped, skippedBytes               atomic.Int64
	missing, outages                    atomic.Int64

	lostAttributes lostAttributes
	mu             sync.Mutex
	links          []string // local ones, to look at when all is copied
}

// New returns a job that calls report, concurrently, for each problem that does not end it.
func New(c *client.Client, report func(error)) *Job {
	// Half of the descriptors are left for connections and for landing files.
	workers := maxOpenFiles() / 2 / openPerWorker
	files, dirs := min(max(workers*2/3, 1), maxFiles), min(workers/3, maxDirs)
	return &Job{
		client: c, report: report,
		memory: semaphore.NewWeighted(memoryBudget), minWeight: memoryBudget / files, dirs: semaphore.NewWeighted(dirs),
	}
}

// Done returns what has been copied so far.
func (j *Job) Done() Totals {
	return Totals{j.bytes.Load(), j.files.Load(), j.directories.Load(), j.symlinks.Load()}
}

// Skipped returns the files that were left as they are.
func (j *Job) Skipped() Totals { return Totals{Files: j.skipped.Load(), Bytes: j.skippedBytes.Load()} }

func (j *Job) skip(source fs.FileInfo) {
	if source.Mode().IsRegular() {
		j.skipped.Add(1)
		j.skippedBytes.Add(source.Size())
	}
}

// skipForDryRun reports whether a change must be left out, because this is a dry run.
func (j *Job) skipForDryRun(action Action, target string) bool {
	if j.dry() {
		j.DryRun(action, target)
	}
	return j.dry()
}

func (j *Job) dry() bool { return j.DryRun != nil }

// many runs a copy of several entries and sums up how it went.
func (j *Job) many(ctx context.Context, copyAll func(context.Context) error) error {
	ctx, j.abort = context.WithCancelCause(ctx)
	defer j.abort(nil)
	err := copyAll(ctx)
	switch cause := context.Cause(ctx); {
	case errors.Is(cause, context.Canceled):
		return errors.New("interrupted; run the same command again to finish")
	case cause != nil:
		return fmt.Errorf("gave up: %w; run the same command again to finish", cause)
	case err != nil:
		return err
	}
	j.noteDanglingLinks()
	switch n := j.missing.Load(); {
	case n == 0:
		return nil
	case j.dry():
		return fmt.Errorf("%d of the entries would fail", n)
	case j.Delete:
		return fmt.Errorf("%d of the entries could not be copied or deleted; the rest were", n)
	default:
		return fmt.Errorf("%d of the entries could not be copied; the rest were", n)
	}
}

// recordResult records how one of several entries went.
func (j *Job) recordResult(ctx context.Context, err error) {
	// One file that is too large for the target does not mean that the others are.
	outage := errors.Is(err, syscall.ENOSPC) || errors.Is(err, client.ErrUnavailable)
	switch {
	case err == nil:
		j.outages.Store(0)
	case ctx.Err() != nil:
	case outage && j.outages.Add(1) >= maxOutages:
		j.abort(err)
	default:
		j.missing.Add(1)
		j.report(err)
	}
}

// startFile copies a file or link in the background, once there is room.
func (j *Job) startFile(ctx context.Context, entries *sync.WaitGroup, size int64, copyFile func() error) {
	weight := max(min(3*min(size, maxWeight), maxWeight), j.minWeight)
	if j.memory.Acquire(ctx, weight) == nil {
		entries.Go(func() {
			defer j.memory.Release(weight)
			j.recordResult(ctx, copyFile())
		})
	}
}

// startDir copies a directory in the background if it can, and else at once:
// waiting for a turn could deadlock, since its ancestors hold theirs. The caller
// must have nothing open, or a deep tree would use up the descriptors.
func (j *Job) startDir(ctx context.Context, entries *sync.WaitGroup, copyDir func() error) {
	if ctx.Err() == nil && !j.tryStartDir(ctx, entries, copyDir) {
		j.recordResult(ctx, copyDir())
	}
}

// tryStartDir copies a directory in the background, and reports false if there is no room for that.
func (j *Job) tryStartDir(ctx context.Context, entries *sync.WaitGroup, copyDir func() error) bool {
	if !j.dirs.TryAcquire(1) {
		return false
	}
	entries.Go(func() {
		defer j.dirs.Release(1)
		j.recordResult(ctx, copyDir())
	})
	return true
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

// names is a set of the names in one directory.
type names map[string]bool

// claim gives one of several sources its name in the target directory.
func (taken names) claim(source, name string) error {
	switch {
	case strings.Trim(name, `/\`) == "":
		return fmt.Errorf("%s has no name to give its copy; copy it by itself, and name the target", source)
	case taken[name]:
		return fmt.Errorf("%s was not copied, since an earlier source is also named %s; give it another target",
			source, name)
	}
	taken[name] = true
	return nil
}

func joinRemote(dir, name string) string { return strings.TrimRight(dir, "/") + "/" + name }
