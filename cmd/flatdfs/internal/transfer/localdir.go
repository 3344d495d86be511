package transfer

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"sync"

	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/flush"
)

// localDir is a directory of get's target. Everything in it is done by name within
// an *os.Root, and a link that is in the way is replaced. So nothing is ever written
// through a link.
//
// It is open only while it is in use, so that neither the depth of a tree nor the
// files that wait for a flush cost descriptors.
type localDir struct {
	top      *os.Root // nil if a dry run only pretends that the directory exists
	relative string   // to top, with slashes
	path     string   // as the user knows it
	isNew    bool
	plan     *Plan
	fs       *flush.FileSystem

	mu    sync.Mutex
	root  *os.Root
	users int
}

func (d *localDir) child(name string) *localDir {
	return &localDir{top: d.top, relative: d.relativeOf(name), path: d.pathOf(name), plan: d.plan.child(name)}
}

func (d *localDir) relativeOf(name string) string { return path.Join(d.relative, name) }
func (d *localDir) pathOf(name string) string     { return filepath.Join(d.path, name) }

// use calls do with the directory open. In a dry run, do gets nil for a directory that would have been created.
func (d *localDir) use(do func(*os.Root) error) error {
	if d.top == nil {
		return do(nil)
	}
	root, err := d.acquire()
	if err != nil {
		return d.explain(".", err)
	}
	defer d.release()
	return do(root)
}

func (d *localDir) acquire() (_ *os.Root, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.users == 0 {
		if d.root, err = d.top.OpenRoot(d.relative); err != nil {
			return nil, err
		}
	}
	d.users++
	return d.root, nil
}

func (d *localDir) release() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.users--; d.users == 0 {
		_ = d.root.Close()
	}
}

// lstat describes the entry with that name, and returns nil if there is none.
func (d *localDir) lstat(root *os.Root, name string) (fs.FileInfo, error) {
	if d.isNew {
		return nil, nil
	}
	there, err := root.Lstat(name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return there, d.explain(name, err)
}

// explain rewrites a local error to name the path that the user knows, instead of a temporary or relative one.
func (d *localDir) explain(name string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("write %s: %w", d.pathOf(name), cmp.Or(errors.Unwrap(err), err))
}

// makeWritable gives the owner full access to a directory, which an earlier run may have made read-only like its
// source. It ignores errors, since the writes that follow then fail with a better message.
func makeWritable(parent *os.Root, name string, there fs.FileInfo) {
	if there.Mode()&0o700 != 0o700 {
		_ = parent.Chmod(name, there.Mode()|0o700)
	}
}
