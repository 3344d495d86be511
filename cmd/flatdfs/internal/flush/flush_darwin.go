package flush

import (
	"errors"
	"os"
	"syscall"
)

func canSyncWhole(*os.File) bool { return false }

func syncWhole(*os.File) error { return errors.ErrUnsupported }

// syncToDrive stops at the drive's cache. File.Sync would also empty that, which is slow, so Commit does it once.
func syncToDrive(f *os.File) error { return os.NewSyscallError("fsync", syscall.Fsync(int(f.Fd()))) }
