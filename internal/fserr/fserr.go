// Package fserr holds the kinds of error that FlatDFS reports, and carries them
// across the wire. Where POSIX has a kind, it is the syscall.Errno, so that
// errors.Is answers as it does for a local file.
package fserr

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"syscall"

	"github.com/flatdfs/flatdfs/pkg/wire"
)

// The kinds that POSIX lacks.
var (
	ErrConflict       = errors.New("the file was changed by someone else")
	ErrUnavailable    = errors.New("the cluster is unavailable")
	ErrDamaged        = errors.New("the data is damaged")
	ErrSessionExpired = errors.New("the client's session has expired")
	ErrGrantClosed    = errors.New("the grant to write blocks is closed")
	ErrCanceled       = errors.New("an earlier change of the batch failed")
	ErrOutOfOrder     = errors.New("an earlier change of the batch has not arrived")
	ErrLeasesLost     = errors.New("the mount's leases have been revoked")
	// Only clients find these two, so they never cross the wire.
	ErrUnknownOutcome = errors.New("the change may or may not have taken effect")
	ErrStale          = errors.New("the version being read was removed or replaced, and has been freed")
)

var kinds = map[wire.Code]error{
	wire.Code_CODE_NOT_EXIST:       syscall.ENOENT,
	wire.Code_CODE_EXIST:           syscall.EEXIST,
	wire.Code_CODE_NOT_DIRECTORY:   syscall.ENOTDIR,
	wire.Code_CODE_IS_DIRECTORY:    syscall.EISDIR,
	wire.Code_CODE_NOT_EMPTY:       syscall.ENOTEMPTY,
	wire.Code_CODE_INVALID:         ErrInvalid,
	wire.Code_CODE_NAME_TOO_LONG:   syscall.ENAMETOOLONG,
	wire.Code_CODE_LOOP:            syscall.ELOOP,
	wire.Code_CODE_BUSY:            syscall.EBUSY,
	wire.Code_CODE_TOO_LARGE:       syscall.EFBIG,
	wire.Code_CODE_NO_SPACE:        syscall.ENOSPC,
	wire.Code_CODE_PERMISSION:      syscall.EACCES,
	wire.Code_CODE_CONFLICT:        ErrConflict,
	wire.Code_CODE_UNAVAILABLE:     ErrUnavailable,
	wire.Code_CODE_DAMAGED:         ErrDamaged,
	wire.Code_CODE_SESSION_EXPIRED: ErrSessionExpired,
	wire.Code_CODE_GRANT_CLOSED:    ErrGrantClosed,
	wire.Code_CODE_UNSUPPORTED:     errors.ErrUnsupported,
	wire.Code_CODE_QUOTA:           syscall.EDQUOT,
	wire.Code_CODE_CROSS_VOLUME:    syscall.EXDEV,
	wire.Code_CODE_TOO_MANY_LINKS:  syscall.EMLINK,
	wire.Code_CODE_NO_XATTR:        syscall.ENODATA,
	wire.Code_CODE_NOT_PERMITTED:   syscall.EPERM,
	wire.Code_CODE_XATTR_TOO_LARGE: syscall.E2BIG,
	wire.Code_CODE_CANCELED:        ErrCanceled,
	wire.Code_CODE_OUT_OF_ORDER:    ErrOutOfOrder,
	wire.Code_CODE_LEASES_LOST:     ErrLeasesLost,
	wire.Code_CODE_READ_ONLY:       syscall.EROFS,
}

// ErrInvalid is both syscall.EINVAL and fs.ErrInvalid, which Go keeps apart.
var ErrInvalid error = invalid{}

type invalid struct{}

func (invalid) Error() string   { return syscall.EINVAL.Error() }
func (invalid) Unwrap() []error { return []error{syscall.EINVAL, fs.ErrInvalid} }

type detailed struct {
	kind   error
	detail string
}

func (e *detailed) Error() string { return e.kind.Error() + ": " + e.detail }
func (e *detailed) Unwrap() error { return e.kind }

// Plain keeps an error's kind out of its text, for where that would mislead.
func Plain(err error) error {
	if d, ok := errors.AsType[*detailed](err); ok {
		return plain{d}
	}
	return err
}

type plain struct{ *detailed }

func (e plain) Error() string { return e.detail }

// New returns an error of a kind, with words on its cause and remedy.
func New(kind error, format string, args ...any) error {
	return &detailed{kind, fmt.Sprintf(format, args...)}
}

// ToWire encodes an error, or nil.
func ToWire(err error) *wire.Error {
	if err == nil {
		return nil
	}
	kind, detail := err, ""
	if d, ok := errors.AsType[*detailed](err); ok {
		kind, detail = d.kind, d.detail
	}
	for code, known := range kinds {
		if kind == known { //nolint:errorlint // ENOTEMPTY and others answer Is for more than themselves
			if detail == "" && code > wire.Code_CODE_UNSUPPORTED {
				detail = kind.Error() // a client that does not know the code prints only this
			}
			return &wire.Error{Code: code, Detail: strings.ToValidUTF8(detail, "?")}
		}
	}
	return &wire.Error{Detail: strings.ToValidUTF8(err.Error(), "?")}
}

// FromWire decodes an error, or nil.
func FromWire(e *wire.Error) error {
	if e == nil {
		return nil
	}
	kind, ok := kinds[e.Code]
	switch {
	case !ok:
		return fmt.Errorf("server error: %s", e.Detail)
	case e.Detail == "", e.Detail == kind.Error():
		return kind
	default:
		return &detailed{kind, strings.Clone(e.Detail)}
	}
}
