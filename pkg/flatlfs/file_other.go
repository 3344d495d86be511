//go:build !unix

package flatlfs

import (
	"errors"
	"fmt"
	"os"
)

func openExclusive(path string, _ bool) (*os.File, error) {
	return nil, fmt.Errorf("open %s: storing blocks needs Linux or macOS: %w", path, errors.ErrUnsupported)
}

func (f file) Flush() error { return f.Sync() }
