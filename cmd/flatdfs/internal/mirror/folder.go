package mirror

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"sync"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/flush"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/transfer"
)

// Folder is a local target. Its mark is an extended attribute or, where there are none, a file beside it.
type Folder struct {
	Path string

	mu sync.Mutex
	// changed has the directories whose entries are not durable yet.
	changed map[string]bool
}

func (f *Folder) String() string { return f.Path }

func (f *Folder) markFile() (string, error) {
	abs, err := filepath.Abs(f.Path)
	return abs + ".flatdfs-mirror", err
}

func (f *Folder) readMark(ctx context.Context) ([]byte, error) {
	dir, err := os.Open(f.Path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer dir.Close()
	stored, err := getMark(dir)
	if errors.Is(err, errors.ErrUnsupported) {
		var name string
		if name, err = f.markFile(); err == nil {
			stored, err = os.ReadFile(name)
		}
		err = unlessMissing(err)
	}
	if err != nil {
		return nil, err
	}
	if empty, _ := f.isEmpty(ctx); stored == nil && !empty {
		return nil, errForeign
	}
	return stored, nil
}

func (f *Folder) checkAbove(_ context.Context, source []*client.Info) error {
	top, err := filepath.Abs(f.Path)
	if err != nil {
		return err
	}
	for name, isTop := top, true; name != filepath.Dir(name); name, isTop = filepath.Dir(name), false {
		if resolved, err := filepath.EvalSymlinks(name); err == nil {
			name = resolved
		}
		dir, err := os.Open(name)
		if err != nil {
			continue
		}
		mark, _ := getMark(dir)
		number := inodeOf(dir)
		switch _ = dir.Close(); {
		case slices.ContainsFunc(source, func(s *client.Info) bool { return s.Inode() == number }): // in a mount
			return errInSource
		case len(mark) > 0 && !isTop:
			return errInMirror
		}
	}
	return nil
}

func (f *Folder) lock(context.Context, func(error)) (unlock func(), _ error) {
	if err := flush.MkdirAll(f.Path); err != nil {
		return nil, err
	}
	held, err := lockFile(os.Open(f.Path))
	if err != nil && !errors.Is(err, errBusy) { // NFS locks only what is open for writing
		var name string
		if name, err = f.markFile(); err == nil {
			held, err = lockFile(os.Create(name + ".lock"))
		}
	}
	return func() { _ = held.Close() }, err
}

func (f *Folder) isEmpty(context.Context) (bool, error) {
	dir, err := os.Open(f.Path)
	if err != nil {
		return false, err
	}
	defer dir.Close()
	if _, err = dir.ReadDir(1); errors.Is(err, io.EOF) {
		return true, nil
	}
	return false, err
}

func (f *Folder) writeMark(_ context.Context, mark []byte) error {
	if err := f.flushChanged(); err != nil {
		return err
	}
	dir, err := os.Open(f.Path)
	if err != nil {
		return err
	}
	defer dir.Close()
	if info, err := dir.Stat(); err == nil && info.Mode()&0o200 == 0 && dir.Chmod(info.Mode()|0o200) == nil {
		defer dir.Chmod(info.Mode()) //nolint:errcheck // the next run sets the mode
	}
	if err := setMark(dir, mark); !errors.Is(err, errors.ErrUnsupported) {
		return cmp.Or(err, flush.Dir(dir))
	}
	name, err := f.markFile()
	if err != nil {
		return err
	}
	return replaceFile(name, mark)
}

func replaceFile(name string, data []byte) error {
	file, err := os.Create(name + ".new")
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	if err = cmp.Or(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	dir, err := os.Open(filepath.Dir(name))
	if err != nil {
		return err
	}
	defer dir.Close()
	return cmp.Or(os.Rename(name+".new", name), flush.Dir(dir))
}

func (f *Folder) flushChanged() error {
	for name := range f.changed {
		dir, err := os.Open(filepath.Join(f.Path, name))
		if err == nil {
			err = cmp.Or(flush.Dir(dir), dir.Close())
		}
		if unlessMissing(err) != nil && !errors.Is(err, fs.ErrPermission) {
			return err
		}
	}
	f.changed = nil
	return nil
}

// change runs do inside the folder, with the directories of some paths made writable. The copy sets their modes back.
func (f *Folder) change(do func(*os.Root) error, paths ...string) error {
	root, err := os.OpenRoot(f.Path)
	if err != nil {
		return err
	}
	defer root.Close()
	f.mu.Lock()
	if f.changed == nil {
		f.changed = map[string]bool{}
	}
	for _, name := range paths {
		f.changed[path.Dir(name)] = true
	}
	f.mu.Unlock()
	if err = do(root); errors.Is(err, fs.ErrPermission) {
		for _, name := range paths {
			makeWritable(root, path.Dir(name))
		}
		err = do(root)
	}
	return err
}

// makeWritable also takes the directories above.
func makeWritable(root *os.Root, dir string) {
	if dir != "/" {
		makeWritable(root, path.Dir(dir))
	}
	if info, err := root.Lstat("." + dir); err == nil && info.IsDir() && info.Mode()&0o700 != 0o700 {
		_ = root.Chmod("."+dir, info.Mode()|0o700) // what follows fails with a better message
	}
}

func (f *Folder) remove(_ context.Context, name string) error {
	return f.change(func(root *os.Root) error {
		err := unlessMissing(root.RemoveAll("." + name))
		if errors.Is(err, fs.ErrPermission) {
			_ = fs.WalkDir(root.FS(), name[1:], func(inner string, e fs.DirEntry, err error) error {
				if err == nil && e.IsDir() {
					_ = root.Chmod(inner, 0o700)
				}
				return nil
			})
		}
		return err
	}, name)
}

func (f *Folder) rename(_ context.Context, from, to string) error {
	return f.change(func(root *os.Root) error {
		if _, err := root.Lstat("." + from); err != nil {
			return unlessMissing(err)
		}
		if err := root.MkdirAll("."+path.Dir(to), 0o700); err != nil {
			return err
		}
		err := root.Rename("."+from, "."+to)
		if errors.Is(err, fs.ErrPermission) { // a directory's own ".." changes too
			makeWritable(root, from)
		}
		return err
	}, from, to, path.Dir(to))
}

func (f *Folder) fill(ctx context.Context, job *transfer.Job, from string) error {
	return job.Get(ctx, from, f.Path)
}

func (*Folder) finish(context.Context) error { return nil }
