package main

import (
	"io/fs"
	"syscall"
)

func makeDeviceFile(path string, like fs.FileInfo) error {
	if err := syscall.Mknod(path, syscall.S_IFBLK|0o600, int(like.Sys().(*syscall.Stat_t).Rdev)); err != nil {
		return &fs.PathError{Op: "mknod", Path: path, Err: err}
	}
	return nil
}
