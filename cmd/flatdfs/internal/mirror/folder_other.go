//go:build !linux && !darwin

package mirror

import (
	"errors"
	"os"
)

func getMark(*os.File) ([]byte, error) { return nil, errors.ErrUnsupported }

func setMark(*os.File, []byte) error { return errors.ErrUnsupported }

// lockFile locks nothing here.
func lockFile(f *os.File, err error) (*os.File, error) { return f, err }

func inodeOf(*os.File) uint64 { return 0 }
