package client

import (
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/rpc"
)

// Errors of calls on paths are *fs.PathError, or *os.LinkError for two paths. What POSIX has a
// name for answers [errors.Is] as it does for a local file: fs.ErrNotExist,
// fs.ErrExist, fs.ErrInvalid, fs.ErrPermission, fs.ErrClosed, and syscall.ENOTDIR, EISDIR,
// ENOTEMPTY, ENAMETOOLONG, ELOOP, EFBIG and ENOSPC. These are the other kinds.
var (
	// ErrConflict means that a file was not at the version that the write
	// required. Nothing was changed.
	ErrConflict = fserr.ErrConflict
	// ErrUnavailable means that the servers needed could not be reached in time.
	ErrUnavailable = fserr.ErrUnavailable
	// ErrUnknownOutcome comes with another error, and means that the change may
	// or may not have taken effect. Without it, a failed change did not.
	ErrUnknownOutcome = errors.New("the change may or may not have taken effect")
	// ErrDamaged means that every copy of some of a file's bytes is damaged or gone.
	ErrDamaged = fserr.ErrDamaged
	// ErrStale means that an open file was removed or changed so long ago that
	// the version being read has been freed. Open it again.
	ErrStale = errors.New("the version being read was removed or replaced, and has been freed")
)

var errClientClosed = fmt.Errorf("the client is closed: %w", fs.ErrClosed)

func pathError(op, path string, err error) error {
	if err == nil || err == io.EOF { //nolint:errorlint // readers must return it bare
		return err
	}
	return &fs.PathError{Op: op, Path: path, Err: err}
}

// unavailable words the failure to get an answer. One that is due to credentials keeps its kind.
func unavailable(cause error) error {
	if refusal, ok := errors.AsType[rpc.Refused](cause); ok {
		return refusal
	}
	if errors.Is(cause, rpc.ErrNoMaster) {
		return fserr.New(ErrUnavailable, "%v; check the address, or start a local cluster with: flatdfs dev", cause)
	}
	return fserr.New(ErrUnavailable, "%s", rpc.Reason(cause))
}

// noEffect is for the failure of a step that only prepares a change: whatever
// became of the step, the change did not happen.
func noEffect(err error) error {
	if u, ok := errors.AsType[unknownOutcome](err); ok {
		return u.cause
	}
	return err
}

type unknownOutcome struct{ cause error }

func (u unknownOutcome) Error() string   { return u.cause.Error() + "; " + ErrUnknownOutcome.Error() }
func (u unknownOutcome) Unwrap() []error { return []error{u.cause, ErrUnknownOutcome} }
