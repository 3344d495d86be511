//go:build !linux

package chunkserver

import "syscall"

var systemDeviceErrnos []syscall.Errno
