//go:build !linux

package chunkserver

import "math"

func fileSystemSize(string) int64 { return math.MaxInt64 }
