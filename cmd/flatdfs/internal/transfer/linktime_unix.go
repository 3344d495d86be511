//go:build unix

package transfer

import (
	"os"
	"time"

	"golang.org/x/sys/unix"
)

func setLinkTime(dir *os.Root, name string, mtime time.Time) error {
	f, err := dir.Open(".")
	if err != nil {
		return err
	}
	defer f.Close()
	t := unix.NsecToTimespec(mtime.UnixNano())
	return unix.UtimesNanoAt(int(f.Fd()), name, []unix.Timespec{t, t}, unix.AT_SYMLINK_NOFOLLOW)
}
