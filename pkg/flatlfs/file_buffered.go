//go:build unix && !linux

package flatlfs

import "os"

func openExclusive(path string, _ bool) (*os.File, error) {
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	return lock(f)
}

// Flush uses Sync, which on macOS empties the drive's cache too.
func (f file) Flush() error { return f.Sync() }
