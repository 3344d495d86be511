//go:build !linux && !darwin

package etcdserver

import (
	"io/fs"
	"math"
)

// freeBytes is not known here, so the file system never counts as full.
func freeBytes(string) int64 { return math.MaxInt64 / 2 }

func allocatedBytes(info fs.FileInfo) int64 { return info.Size() }
