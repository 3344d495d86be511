//go:build linux || darwin

package etcdserver

import (
	"io/fs"
	"math"
	"syscall"
)

// freeBytes returns the free space of the file system that holds path, or a huge number if that is not known.
func freeBytes(path string) int64 {
	var s syscall.Statfs_t
	switch err := syscall.Statfs(path, &s); {
	case err != nil || s.Blocks == 0:
		return math.MaxInt64 / 2
	case s.Files > 0 && s.Ffree == 0:
		return 0
	default:
		return int64(s.Bavail * uint64(s.Bsize))
	}
}

func allocatedBytes(info fs.FileInfo) int64 { return info.Sys().(*syscall.Stat_t).Blocks * 512 }
