package flatlfs

import (
	"errors"
	"fmt"
	"os"
	"unsafe"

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

func (f file) Discard(offset, length int64) error {
	if !f.isBlockDevice {
		return unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, offset, length)
	}
	span := [2]int64{offset, length}
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, f.Fd(), unix.BLKDISCARD, uintptr(unsafe.Pointer(&span)))
	if errno != 0 {
		return errno
	}
	return nil
}

// nextData skips the holes of a sparse file.
func (f file) nextData(offset int64) int64 {
	next, err := f.Seek(offset, unix.SEEK_DATA)
	switch {
	case errors.Is(err, unix.ENXIO):
		return MaxDeviceSize
	case err != nil:
		return offset
	}
	return next
}

func (f file) isDirect() bool {
	flags, err := unix.FcntlInt(f.Fd(), unix.F_GETFL, 0)
	return err == nil && flags&unix.O_DIRECT != 0
}
