package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/flatdfs/flatdfs/client"
)

// get stages each file under a temporary name, flushes it, and only then publishes it by renaming it. In any other
// order, a power cut could replace the old version with a file that has the right name, size and time but not its
// bytes. The next run would then skip that file as up to date.
//
// Files are published in batches, which share one flush. A batch is full when any of these limits is reached.
const (
	batchEntries = 8192
	batchBytes   = 256 << 20
	batchDelay   = 2 * time.Second
)

// parallelRenames is how many directories of a batch have their files renamed at once. It hides the latency of a target
// on a network file system.
const parallelRenames = 4

// stagedEntry is a complete file or link that still has its temporary name. If temporary is empty, it stands for the
// directory dir itself, which is queued after all its entries so that its attributes are set last.
type stagedEntry struct {
	dir             *localDir
	temporary, name string
	source          *client.Info // nil for a directory that keeps its attributes
	id              fileID       // of the local file
	isHardLink      bool         // to a file that was staged or kept earlier, so it adds no bytes to a batch
}

// withPublisher runs download while a goroutine flushes and publishes what it sends to g.staged. Complete files are
// published even after an interruption, so that the next run need not fetch them again.
func (g *getter) withPublisher(ctx context.Context, download func() error) error {
	g.staged = make(chan stagedEntry, batchEntries)
	var publisher sync.WaitGroup
	var flushErr error
	publisher.Go(func() {
		for batch := g.nextBatch(); batch != nil; batch = g.nextBatch() {
			// After a failed flush, publish nothing more. Linux reports a write error only once, so a later flush could
			// succeed although data was lost.
			if flushErr == nil && slices.ContainsFunc(batch, func(s stagedEntry) bool { return s.temporary != "" }) {
				flushErr = g.systems.commit()
			}
			if flushErr == nil {
				g.publish(ctx, batch)
				continue
			}
			g.abort(flushErr)
			for _, s := range batch {
				s.discard()
			}
		}
	})
	err := download()
	close(g.staged)
	publisher.Wait()
	if flushErr == nil {
		// Make the renames durable, including any that a killed earlier run made and never flushed.
		flushErr = g.systems.commit()
	}
	return cmp.Or(flushErr, err)
}

// nextBatch collects staged entries until a batch is full. It returns nil once g.staged is closed and empty.
func (g *getter) nextBatch() (batch []stagedEntry) {
	var due <-chan time.Time
	for bytes := int64(0); len(batch) < batchEntries && bytes < batchBytes; {
		select {
		case s, more := <-g.staged:
			if !more {
				return batch
			}
			if batch = append(batch, s); s.temporary != "" && !s.isHardLink {
				bytes += s.source.Size()
			}
			if due == nil {
				due = time.After(batchDelay)
			}
		case <-due:
			return batch
		}
	}
	return batch
}

// publish renames the files of a batch that is flushed, and then finishes its directories, children first.
func (g *getter) publish(ctx context.Context, batch []stagedEntry) {
	failed := func(err error) {
		if err != nil {
			g.recordResult(ctx, err)
		}
	}
	files := map[*localDir][]stagedEntry{}
	for _, s := range batch {
		if s.temporary != "" {
			files[s.dir] = append(files[s.dir], s)
		}
	}
	var renames errgroup.Group
	renames.SetLimit(parallelRenames)
	for dir, entries := range files {
		renames.Go(func() error {
			failed(dir.use(func(root *os.Root) error {
				for _, s := range entries {
					failed(s.rename(root))
				}
				return nil
			}))
			return nil
		})
	}
	_ = renames.Wait()
	for _, s := range batch {
		if s.temporary == "" {
			failed(g.finishDir(s.dir, s.source))
		}
	}
}

func (s stagedEntry) rename(root *os.Root) error {
	err := root.Rename(s.temporary, s.name)
	if err == nil {
		return nil
	}
	_ = root.Remove(s.temporary)
	switch err = s.dir.explain(s.name, err); {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%w; another program removed the unfinished file, so run the same command again", err)
	case errors.Is(err, fs.ErrExist):
		return fmt.Errorf("%s is a directory; remove it, or name another target", s.dir.pathOf(s.name))
	}
	return err
}

func (s stagedEntry) discard() {
	if s.temporary != "" {
		_ = s.dir.use(func(root *os.Root) error { return root.Remove(s.temporary) })
	}
}

// finishDir gives a directory the attributes of source, unless that is nil, and includes it in the next flush.
func (g *getter) finishDir(dir *localDir, source *client.Info) error {
	return dir.use(func(root *os.Root) error {
		f, err := root.Open(".")
		if err != nil {
			return dir.explain(".", err)
		}
		defer f.Close()
		if source != nil {
			err = g.setDirAttributes(dir, root, f, source)
		}
		return dir.explain(".", cmp.Or(err, dir.fs.AddDir(f)))
	})
}

func (g *getter) setDirAttributes(dir *localDir, root *os.Root, f *os.File, source *client.Info) error {
	before, err := f.Stat()
	if err != nil || hasAttributes(source, before) && source.Mode()&setID == 0 {
		return err
	}
	if err := unlessRefused(root.Chtimes(".", time.Time{}, source.ModTime())); err != nil {
		return err
	}
	if _, err := setAttributes(f, source, nil); err != nil {
		return err
	}
	after, err := f.Stat()
	if err == nil {
		g.lostAttributes.compare(dir.path, source, after)
	}
	return err
}
