//go:build linux || darwin

package mirror

import (
	"errors"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/transfer"
)

const maxXattrBytes = 64 << 10

// getMark returns nil if the directory has none, and errors.ErrUnsupported if it cannot have one.
func getMark(dir *os.File) ([]byte, error) {
	buf := make([]byte, maxXattrBytes)
	n, err := unix.Fgetxattr(int(dir.Fd()), transfer.MirrorXattr, buf)
	if err == nil || errors.Is(err, errors.ErrUnsupported) {
		return buf[:max(n, 0)], err
	}
	// Systems differ in how they say that it is absent.
	n, listErr := unix.Flistxattr(int(dir.Fd()), buf)
	if listErr == nil && !slices.Contains(strings.Split(string(buf[:n]), "\x00"), transfer.MirrorXattr) {
		return nil, nil
	}
	return nil, err
}

func setMark(dir *os.File, mark []byte) error {
	return unix.Fsetxattr(int(dir.Fd()), transfer.MirrorXattr, mark, 0)
}

// lockFile closes the file unless it could lock it.
func lockFile(f *os.File, err error) (*os.File, error) {
	if err != nil {
		return nil, err
	}
	if err = unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB); err == nil {
		return f, nil
	}
	if _ = f.Close(); errors.Is(err, unix.EWOULDBLOCK) {
		return nil, errBusy
	}
	return nil, err
}

// inodeOf returns 0 if it cannot tell.
func inodeOf(f *os.File) uint64 {
	var stat unix.Stat_t
	_ = unix.Fstat(int(f.Fd()), &stat)
	return stat.Ino
}
