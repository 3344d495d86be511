package transfer

import (
	"io/fs"
	"syscall"
	"time"
)

// changeTime moves with every change of a file, also one that puts the modification time back.
func changeTime(info fs.FileInfo) time.Time {
	return time.Unix(info.Sys().(*syscall.Stat_t).Ctimespec.Unix())
}
