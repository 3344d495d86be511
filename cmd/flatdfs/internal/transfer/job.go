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
	// ampleOpenFiles is a limit on open files that is high enough not to reduce the concurrency.
	ampleOpenFiles = 1 << 16
	// maxOutages is how many files in a row may fail because the cluster is unavailable or the target is full, before
	// the job is aborted.
	maxOutages  = 32
	readDirStep = 1024
)

// Options say how to copy.
type Options struct {
	// Recursive allows directories.
	Recursive bool
	// Overwrite copies a tree's files even where the target's copy looks up to date.
	Overwrite bool
	// Delete removes from a tree's target what its source does not have.
	Delete bool
	// Exclude names what is neither copied nor deleted.
	Exclude Patterns
	// Plan, if set, limits Get and Send to what has changed.
	Plan *Plan
	// DryRun, if set, is called for each change instead of making it. It may be called concurrently.
	DryRun func(action Action, target string)
}

// Action is a kind of change to the target.
type Action string

// The actions that a dry run reports.
const (
	Copy   Action = "copy"
	Mkdir  Action = "mkdir"
	Delete Action = "delete"
)

// Job is one run of put or get. In a tree it reports what it cannot copy, and goes on with the rest.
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

	hardLinks
	format         clusterFormat
	lostAttributes lostAttributes
	mu             sync.Mutex
	links          []string // the local paths of copied links, for noteDanglingLinks
}

// New returns a job that calls report, concurrently, for each problem that does not end it.
func New(c *client.Client, report func(error)) *Job {
	// Workers get half of the descriptors. The rest are for connections, and for flushing and renaming files.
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

// countHardLink counts a name that was linked. Its bytes count as skipped, so that the progress bar reaches its end.
func (j *Job) countHardLink(source fs.FileInfo, local string) {
	switch source.Mode().Type() {
	case 0:
		j.files.Add(1)
		j.skippedBytes.Add(source.Size())
	case fs.ModeSymlink:
		j.copiedLink(local)
	default:
	}
}

// skipForDryRun returns true if this is a dry run, after reporting the change that the caller must then skip.
func (j *Job) skipForDryRun(action Action, target string) bool {
	if j.dry() {
		j.DryRun(action, target)
	}
	return j.dry()
}

func (j *Job) dry() bool { return j.DryRun != nil }

// many runs copyAll, which copies several entries, and returns one error that sums up any failures.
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

// recordResult records the outcome of one entry. A failure is reported and the job goes on, unless it makes maxOutages
// in a row.
func (j *Job) recordResult(ctx context.Context, err error) {
	// A single ENOSPC does not abort the job: one file may be too large for the target while the others fit.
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

// startFile copies a file or link in the background. It first waits for the file's share of memoryBudget.
func (j *Job) startFile(ctx context.Context, entries *sync.WaitGroup, size int64, copyFile func() error) {
	weight := max(min(3*min(size, maxWeight), maxWeight), j.minWeight)
	if j.memory.Acquire(ctx, weight) == nil {
		entries.Go(func() {
			defer j.memory.Release(weight)
			j.recordResult(ctx, copyFile())
		})
	}
}

// startDir copies a directory in the background if a slot is free, and otherwise in the calling goroutine. Waiting for
// a slot could deadlock, since the directory's ancestors may hold them all. The caller must have no directory open, or
// a deep tree would use up the descriptors.
func (j *Job) startDir(ctx context.Context, entries *sync.WaitGroup, copyDir func() error) {
	if ctx.Err() == nil && !j.tryStartDir(ctx, entries, copyDir) {
		j.recordResult(ctx, copyDir())
	}
}

// tryStartDir starts to copy a directory in the background. It returns false if no slot is free.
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

// claim reserves a name in the target directory for one of several sources. It fails if an earlier source has that
// name.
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
