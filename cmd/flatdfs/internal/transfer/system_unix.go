//go:build unix

package transfer

import (
	"io/fs"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	noFollow = syscall.O_NOFOLLOW
	// canSeekHoles tells whether a local file may be asked for its holes.
	canSeekHoles = true
)

func localOwner(info fs.FileInfo) (o owner, known bool) {
	stat := info.Sys().(*syscall.Stat_t)
	return owner{int(stat.Uid), int(stat.Gid)}, true
}

func deviceOf(info fs.FileInfo) device {
	return device(info.Sys().(*syscall.Stat_t).Dev)
}

// localIdentity returns the zero value for nil and for a directory.
func localIdentity(info fs.FileInfo) identity {
	if info == nil || info.IsDir() {
		return identity{}
	}
	stat := info.Sys().(*syscall.Stat_t)
	return identity{fileID{device(stat.Dev), stat.Ino}, int(stat.Nlink)}
}

func deviceNumber(info fs.FileInfo) (major, minor uint32) {
	number := uint64(info.Sys().(*syscall.Stat_t).Rdev) //nolint:unconvert // it is an int32 on macOS
	return unix.Major(number), unix.Minor(number)
}

func maxOpenFiles() int64 {
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) != nil {
		return ampleOpenFiles
	}
	return int64(min(limit.Cur, ampleOpenFiles))
}

func setLinkTime(dir *os.Root, name string, mtime time.Time) error {
	f, err := dir.Open(".")
	if err != nil {
		return err
	}
	defer f.Close()
	t := unix.NsecToTimespec(mtime.UnixNano())
	return unix.UtimesNanoAt(int(f.Fd()), name, []unix.Timespec{t, t}, unix.AT_SYMLINK_NOFOLLOW)
}
