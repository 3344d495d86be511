package transfer

import (
	"io/fs"
	"syscall"
	"time"
)

// changeTime returns the ctime. It advances with every change to a file, even if the modification time is set back.
func changeTime(info fs.FileInfo) time.Time {
	return time.Unix(info.Sys().(*syscall.Stat_t).Ctimespec.Unix())
}
