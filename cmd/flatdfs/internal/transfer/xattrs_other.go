//go:build !linux && !darwin

package transfer

import (
	"errors"
	"os"
)

func xattrsAt(string) (xattrs, error) { return nil, nil }

func xattrsOf(*os.File) (xattrs, error) { return nil, nil }

func setXattr(*os.File, string, []byte) error { return errors.ErrUnsupported }

func removeXattr(*os.File, string) error { return errors.ErrUnsupported }
