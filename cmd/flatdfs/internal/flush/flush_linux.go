package flush

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// canSyncWhole reports whether syncfs makes the file system of dir durable. On FUSE, SMB and 9P it does not: it hands
// the data to the server without asking the server to flush it.
func canSyncWhole(dir *os.File) bool {
	var stat unix.Statfs_t
	if unix.Fstatfs(int(dir.Fd()), &stat) != nil {
		return false
	}
	switch uint32(stat.Type) {
	case unix.FUSE_SUPER_MAGIC, unix.CIFS_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC, unix.V9FS_MAGIC:
		return false
	}
	return true
}

func syncWhole(dir *os.File) error {
	err := unix.Syncfs(int(dir.Fd()))
	if errors.Is(err, unix.ENOSYS) || errors.Is(err, unix.EPERM) { // as in some sandboxes
		unix.Sync()
		return nil
	}
	if err != nil {
		return &os.PathError{Op: "sync", Path: dir.Name(), Err: err}
	}
	return nil
}

func syncToDrive(f *os.File) error { return f.Sync() }
