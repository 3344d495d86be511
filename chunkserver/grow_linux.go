package chunkserver

import "syscall"

func fileSystemSize(path string) int64 {
	var stat syscall.Statfs_t
	_ = syscall.Statfs(path, &stat) // 0 lets nothing grow
	return int64(stat.Blocks * uint64(stat.Bsize))
}
