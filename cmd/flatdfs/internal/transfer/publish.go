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

// A file is written under a temporary name, flushed, and only then renamed. In any
// other order a power cut could leave its name, size and time without its bytes,
// in place of the old version, and the next run would skip it.
//
// Files land in batches, which share one flush. A batch is full when any of these is reached.
const (
	batchEntries = 8192
	batchBytes   = 256 << 20
	batchDelay   = 2 * time.Second
)

// parallelRenames is how many directories of a batch are worked on at once, for targets across a network.
const parallelRenames = 4

// arrival is a complete file or link that has yet to get its name. Without a
// temporary name it is dir itself, all of whose entries arrived before it.
type arrival struct {
	dir             *localDir
	temporary, name string
	source          *client.Info // nil for a directory that keeps its attributes
}

// landing runs download, and lands what that sends to g.arrivals. It does so
// also after an interruption, so that the next run need not fetch it again.
func (g *getter) landing(ctx context.Context, download func() error) error {
	g.arrivals = make(chan arrival, batchEntries)
	var landed sync.WaitGroup
	var flushErr error
	landed.Go(func() {
		for batch := g.nextBatch(); batch != nil; batch = g.nextBatch() {
			// Linux reports a failed write once, so a later flush that succeeds proves nothing.
			if flushErr == nil && slices.ContainsFunc(batch, func(a arrival) bool { return a.temporary != "" }) {
				flushErr = g.systems.commit()
			}
			if flushErr == nil {
				g.land(ctx, batch)
				continue
			}
			g.giveUp(flushErr)
			for _, a := range batch {
				a.discard()
			}
		}
	})
	err := download()
	close(g.arrivals)
	landed.Wait()
	if flushErr == nil {
		flushErr = g.systems.commit() // the names, with those that a killed run left unflushed
	}
	return cmp.Or(flushErr, err)
}

// nextBatch returns nil when nothing more will arrive.
func (g *getter) nextBatch() (batch []arrival) {
	var due <-chan time.Time
	for bytes := int64(0); len(batch) < batchEntries && bytes < batchBytes; {
		select {
		case a, more := <-g.arrivals:
			if !more {
				return batch
			}
			if batch = append(batch, a); a.temporary != "" {
				bytes += a.source.Size()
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

// land renames the files of a batch that is flushed, and then finishes its directories, children first.
func (g *getter) land(ctx context.Context, batch []arrival) {
	failed := func(err error) {
		if err != nil {
			g.finished(ctx, err)
		}
	}
	files := map[*localDir][]arrival{}
	for _, a := range batch {
		if a.temporary != "" {
			files[a.dir] = append(files[a.dir], a)
		}
	}
	var renames errgroup.Group
	renames.SetLimit(parallelRenames)
	for dir, arrived := range files {
		renames.Go(func() error {
			failed(dir.use(func(root *os.Root) error {
				for _, a := range arrived {
					failed(a.rename(root))
				}
				return nil
			}))
			return nil
		})
	}
	_ = renames.Wait()
	for _, a := range batch {
		if a.temporary == "" {
			failed(g.finishDir(a.dir, a.source))
		}
	}
}

func (a arrival) rename(root *os.Root) error {
	err := root.Rename(a.temporary, a.name)
	if err == nil {
		return nil
	}
	_ = root.Remove(a.temporary)
	switch err = a.dir.explain(a.name, err); {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%w; another program removed the unfinished file, so run the same command again", err)
	case errors.Is(err, fs.ErrExist):
		return fmt.Errorf("%s is a directory; remove it, or name another target", a.dir.pathOf(a.name))
	}
	return err
}

func (a arrival) discard() {
	if a.temporary != "" {
		_ = a.dir.use(func(root *os.Root) error { return root.Remove(a.temporary) })
	}
}

// finishDir gives a directory the attributes of source, if there is one, and has the next flush cover it.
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
	if err := setOwnerAndMode(f, source); err != nil {
		return err
	}
	after, err := f.Stat()
	if err == nil {
		g.losses.compare(dir.path, source, after)
	}
	return err
}
