//go:build unix

package creds

import (
	"io/fs"
	"os"
	"syscall"
)

func copyOwner(to string, from fs.FileInfo) error {
	stat := from.Sys().(*syscall.Stat_t)
	return os.Chown(to, int(stat.Uid), int(stat.Gid))
}
