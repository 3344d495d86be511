// Package flush makes local files and their names survive a power cut.
package flush

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"syscall"
)

// FileSystem flushes what is written to one file system. Pass it each file and
// directory that was changed, and then call Commit.
//
// Where one call flushes a whole file system, Commit does all the work.
// Elsewhere each file and directory is flushed by itself.
type FileSystem struct {
	dir   *os.File
	whole bool
}

// New returns the FileSystem that holds dir, and takes ownership of dir. Open dir before writing any file, because
// Linux reports only the write errors that occur after the open.
//
// Set many if many files will be written, to flush the whole file system at once where that is possible. For a few
// files, flushing each is quicker, since it does not wait for what other programs have written.
func New(dir *os.File, many bool) *FileSystem {
	return &FileSystem{dir: dir, whole: many && canSyncWhole(dir)}
}

// NeedsEach reports whether AddFile and AddDir do anything.
func (s *FileSystem) NeedsEach() bool { return !s.whole }

// AddFile makes sure that the bytes and attributes of f are durable after the next Commit. f may be closed before that.
func (s *FileSystem) AddFile(f *os.File) error {
	if s.whole {
		return nil
	}
	return unlessUnsupported(syncToDrive(f))
}

// AddDir makes sure that the entries and attributes of dir are durable after the next Commit.
func (s *FileSystem) AddDir(dir *os.File) error {
	if runtime.GOOS == "windows" {
		return nil
	}
	return s.AddFile(dir)
}

// Commit returns once all that was added is durable.
func (s *FileSystem) Commit() error {
	if s.whole {
		return syncWhole(s.dir)
	}
	return Dir(s.dir) // on macOS, this empties the drive's cache
}

// Close releases the directory.
func (s *FileSystem) Close() error { return s.dir.Close() }

// Dir makes the names in a directory durable. Windows has no call for that.
func Dir(dir *os.File) error {
	if runtime.GOOS == "windows" {
		return nil
	}
	return unlessUnsupported(dir.Sync())
}

// Stream flushes f if it is a file or a block device, and leaves a pipe or a terminal alone.
func Stream(f *os.File) error {
	info, err := f.Stat()
	if err != nil || !info.Mode().IsRegular() && info.Mode().Type() != fs.ModeDevice {
		return err
	}
	return unlessUnsupported(f.Sync())
}

// MkdirAll is os.MkdirAll, and makes the names that it creates durable.
func MkdirAll(path string) error {
	var parents []string
	for at := filepath.Clean(path); at != filepath.Dir(at); at = filepath.Dir(at) {
		if _, err := os.Lstat(at); !errors.Is(err, fs.ErrNotExist) {
			break
		}
		parents = append(parents, filepath.Dir(at))
	}
	if err := os.MkdirAll(path, 0o777); err != nil {
		return err
	}
	for _, parent := range parents {
		dir, err := os.Open(parent)
		if err == nil {
			err = errors.Join(Dir(dir), dir.Close())
		}
		if err != nil && !errors.Is(err, fs.ErrPermission) { // a directory may be writable and not readable
			return err
		}
	}
	return nil
}

// unlessUnsupported returns err, or nil if it only says that the file system does not support flushing.
func unlessUnsupported(err error) error {
	if errors.Is(err, syscall.EINVAL) || errors.Is(err, errors.ErrUnsupported) {
		return nil
	}
	return err
}
