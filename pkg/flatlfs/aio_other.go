//go:build !linux || !(amd64 || arm64)

package flatlfs

import "errors"

func newKernelQueue(file) (ioQueue, error) { return nil, errors.ErrUnsupported }
