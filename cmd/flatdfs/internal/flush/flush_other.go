//go:build !linux && !darwin

package flush

import (
	"errors"
	"os"
)

func canSyncWhole(*os.File) bool { return false }

func syncWhole(*os.File) error { return errors.ErrUnsupported }

func syncToDrive(f *os.File) error { return f.Sync() }
