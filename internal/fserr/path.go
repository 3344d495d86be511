package fserr

import (
	"strings"
	"syscall"

	"github.com/flatdfs/flatdfs/pkg/wire"
)

// CheckPath refuses what can be neither a path nor the target of a link.
func CheckPath(path string) error {
	switch {
	case path == "":
		return syscall.ENOENT
	case len(path) > wire.MaxPathLength:
		return New(syscall.ENAMETOOLONG, "a path may have %d bytes, and this one has %d", wire.MaxPathLength, len(path))
	case strings.IndexByte(path, 0) >= 0:
		return New(ErrInvalid, "a path cannot hold a NUL byte")
	}
	return nil
}
