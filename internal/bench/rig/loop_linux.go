package rig

import (
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// addLoop creates a new loop device, to be removed after use. It does not borrow a free one, because some settings
// outlast a detach, and would pass from one user to the next.
func addLoop() (path string, remove func() error, err error) {
	control, err := os.OpenFile("/dev/loop-control", os.O_RDWR, 0)
	if err != nil {
		return "", nil, err
	}
	number, _, errno := unix.Syscall(unix.SYS_IOCTL, control.Fd(), unix.LOOP_CTL_ADD, ^uintptr(0))
	if errno != 0 {
		_ = control.Close()
		return "", nil, fmt.Errorf("add a loop device: %w", errno)
	}
	return fmt.Sprint("/dev/loop", number), func() (err error) {
		defer control.Close()
		for range 50 { // it stays busy for a moment after the detach
			if err = unix.IoctlSetInt(int(control.Fd()), unix.LOOP_CTL_REMOVE, int(number)); err == nil {
				break
			}
			time.Sleep(100 * time.Millisecond)
		}
		return os.NewSyscallError("remove a loop device", err)
	}, nil
}
