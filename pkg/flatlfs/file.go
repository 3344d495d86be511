package flatlfs

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// OpenDevice opens a block device or a regular file for exclusive use, with
// direct I/O where the system offers it. If path does not exist and createSize
// is positive, it is first created as a sparse file of that many bytes.
func OpenDevice(path string, createSize int64) (Device, error) {
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) && createSize > 0 {
		if err = createSparse(path, createSize); err == nil {
			info, err = os.Stat(path)
		}
	}
	if err != nil {
		return nil, err
	}
	isBlockDevice := info.Mode().Type() == fs.ModeDevice
	if !isBlockDevice && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%w: %s is neither a block device nor a regular file", ErrInvalid, path)
	}
	f, err := openExclusive(path, isBlockDevice)
	if err != nil {
		return nil, err
	}
	return file{f, isBlockDevice}, nil
}

// createSparse gives the file its name only once it has its size, and makes
// that name durable before anything is stored under it.
func createSparse(path string, size int64) error {
	if err := checkDeviceSize(size); err != nil {
		return err
	}
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	f, err := os.CreateTemp(dir, ".flatlfs-*")
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	if err := errors.Join(f.Truncate(size), f.Sync(), f.Close()); err != nil {
		return err
	}
	// Unlike a rename, a link cannot replace a file that another process has just created.
	if err := os.Link(f.Name(), path); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(d.Sync(), d.Close())
}

type file struct {
	*os.File
	isBlockDevice bool
}

// Size seeks, because Stat says 0 for a block device.
func (f file) Size() (int64, error) { return f.Seek(0, io.SeekEnd) }
