//go:build unix

package flatlfs

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// lock claims f until it is closed. It closes f if that fails.
func lock(f *os.File) (*os.File, error) {
	err := unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB)
	if err == nil {
		return f, nil
	}
	_ = f.Close()
	if errors.Is(err, unix.EWOULDBLOCK) {
		return nil, fmt.Errorf("%s is %w", f.Name(), ErrBusy)
	}
	return nil, fmt.Errorf("lock %s: %w", f.Name(), err)
}
