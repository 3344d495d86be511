package client

import (
	"io"
	"io/fs"

	"github.com/flatdfs/flatdfs/internal/fserr"
)

// Errors of calls on paths are *fs.PathError, or *os.LinkError for two paths. What POSIX has a
// name for answers [errors.Is] as it does for a local file: fs.ErrNotExist,
// fs.ErrExist, fs.ErrInvalid, fs.ErrPermission, fs.ErrClosed, and syscall.ENOTDIR, EISDIR,
// ENOTEMPTY, ENAMETOOLONG, ELOOP, EFBIG, ENOSPC, EDQUOT, EXDEV, EMLINK, ENODATA and E2BIG. A call that the cluster is
// too old for fails with errors.ErrUnsupported. These are the other kinds.
var (
	// ErrConflict means that a file was not at the version that the write
	// required. Nothing was changed.
	ErrConflict = fserr.ErrConflict
	// ErrUnavailable means that the servers needed could not be reached in time.
	ErrUnavailable = fserr.ErrUnavailable
	// ErrUnknownOutcome comes with another error, and means that the change may
	// or may not have taken effect. Without it, a failed change did not.
	ErrUnknownOutcome = fserr.ErrUnknownOutcome
	// ErrDamaged means that every copy of some of a file's bytes is damaged or gone.
	ErrDamaged = fserr.ErrDamaged
	// ErrStale means that an open file was removed or changed so long ago that
	// the version being read has been freed. Open it again.
	ErrStale = fserr.ErrStale
)

func pathError(op, path string, err error) error {
	if err == nil || err == io.EOF { //nolint:errorlint // readers must return it bare
		return err
	}
	return &fs.PathError{Op: op, Path: path, Err: err}
}
