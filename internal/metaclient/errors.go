package metaclient

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/rpc"
)

var errClosed = fmt.Errorf("the client is closed: %w", fs.ErrClosed)

// unavailable returns the error for a call that no master answered. A refusal of the credentials stays what it is.
func unavailable(cause error) error {
	if refusal, ok := errors.AsType[rpc.Refused](cause); ok {
		return refusal
	}
	if errors.Is(cause, rpc.ErrNoMaster) {
		return fserr.New(fserr.ErrUnavailable,
			"%v; check the address, or start a local cluster with: flatdfs dev", cause)
	}
	return fserr.New(fserr.ErrUnavailable, "%s", rpc.Reason(cause))
}

// unknownOutcome is the error of a change that may have taken effect all the same.
type unknownOutcome struct{ cause error }

func (u unknownOutcome) Error() string {
	return u.cause.Error() + "; " + fserr.ErrUnknownOutcome.Error()
}
func (u unknownOutcome) Unwrap() []error { return []error{u.cause, fserr.ErrUnknownOutcome} }

func withOutcome(err error, unknown bool) error {
	if unknown {
		return unknownOutcome{err}
	}
	return err
}

// NoEffect takes fserr.ErrUnknownOutcome out of an error. Use it for a step that only prepares a
// change, such as opening a grant: whatever became of that step, the change itself did not happen.
func NoEffect(err error) error {
	if u, ok := errors.AsType[unknownOutcome](err); ok {
		return u.cause
	}
	return err
}
