package flush

import (
	"errors"
	"os"
	"syscall"
)

func canSyncWhole(*os.File) bool { return false }

func syncWhole(*os.File) error { return errors.ErrUnsupported }

// syncToDrive writes f to the drive, but leaves it in the drive's cache. File.Sync would also flush that cache, which
// is slow, so Commit does it once for all files.
func syncToDrive(f *os.File) error { return os.NewSyscallError("fsync", syscall.Fsync(int(f.Fd()))) }
