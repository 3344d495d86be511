package flatlfs

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

func openExclusive(path string, isBlockDevice bool) (*os.File, error) {
	flags := os.O_RDWR
	if isBlockDevice {
		flags |= os.O_EXCL // refused while the device is mounted or claimed
	}
	f, err := os.OpenFile(path, flags|unix.O_DIRECT, 0)
	if errors.Is(err, unix.EINVAL) { // this file system has no direct I/O
		f, err = os.OpenFile(path, flags, 0)
	}
	if errors.Is(err, unix.EBUSY) {
		return nil, fmt.Errorf("%s is %w", path, ErrBusy)
	}
	if err != nil || isBlockDevice {
		return f, err
	}
	return lock(f)
}

func (f file) Flush() error {
	return os.NewSyscallError("fdatasync", unix.Fdatasync(int(f.Fd())))
}
