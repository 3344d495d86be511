package chunkserver

import "syscall"

func fileSystemSize(path string) int64 {
	var stat syscall.Statfs_t
	_ = syscall.Statfs(path, &stat) // on failure the size is 0, and the file does not grow
	return int64(stat.Blocks * uint64(stat.Bsize))
}
