package s3gateway

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fserr"
)

// refusal is an error of S3.
type refusal struct {
	status  int
	Code    string
	Message string
}

func (e *refusal) Error() string { return e.Code + ": " + e.Message }

func bad(code, format string, args ...any) *refusal {
	return &refusal{http.StatusBadRequest, code, fmt.Sprintf(format, args...)}
}

func badArgument(format string, args ...any) *refusal { return bad("InvalidArgument", format, args...) }
func badRequest(format string, args ...any) *refusal  { return bad("InvalidRequest", format, args...) }
func denied(message string) *refusal                  { return &refusal{http.StatusForbidden, "AccessDenied", message} }
func missing(code, message string) *refusal           { return &refusal{http.StatusNotFound, code, message} }
func conflict(code, message string) *refusal          { return &refusal{http.StatusConflict, code, message} }

func notOffered(what string) *refusal {
	return &refusal{http.StatusNotImplemented, "NotImplemented", "FlatDFS does not offer " + what + "."}
}

var (
	errDenied     = denied("Access Denied")
	errNoBucket   = missing("NoSuchBucket", "There is no such bucket.")
	errNoKey      = missing("NoSuchKey", "There is no such key.")
	errNoUpload   = missing("NoSuchUpload", "There is no such upload. It may have been completed or aborted.")
	errXML        = bad("MalformedXML", "The body is not the XML that this request needs.")
	errIncomplete = bad("IncompleteBody", "The body does not have the length, or the chunks, that the request says.")
	errTooLarge   = bad("EntityTooLarge", "The body is larger than is allowed; send it in smaller parts.")
	errSignature  = &refusal{http.StatusForbidden, "SignatureDoesNotMatch", "Wrong signature; check the secret key."}
	errNoLength   = &refusal{http.StatusLengthRequired, "MissingContentLength", "The request needs a Content-Length."}
	errCondition  = &refusal{http.StatusPreconditionFailed, "PreconditionFailed", "A condition does not hold."}
	errRange      = &refusal{http.StatusRequestedRangeNotSatisfiable, "InvalidRange", "The range is past the end."}
	errSlowDown   = &refusal{http.StatusServiceUnavailable, "SlowDown", "The gateway is busy; try again."}
	errMethod     = &refusal{http.StatusMethodNotAllowed, "MethodNotAllowed", "That method is not for this resource."}
	errKeyInWay   = conflict("InvalidObjectState",
		"A key cannot be both a file and a directory, as a and a/b would be; remove one, or choose another key.")
)

// refusalOf returns what a client is told of an error, and whether that says enough.
func refusalOf(err error) (_ *refusal, expected bool) {
	if r, ok := errors.AsType[*refusal](err); ok {
		return r, true
	}
	switch {
	case errors.Is(err, context.Canceled):
		return bad("RequestTimeout", "The client has gone."), true
	case errors.Is(err, fserr.ErrUnavailable), errors.Is(err, fserr.ErrUnknownOutcome), errors.Is(err, fserr.ErrStale),
		errors.Is(err, fserr.ErrSessionExpired), errors.Is(err, errors.ErrUnsupported):
		return &refusal{http.StatusServiceUnavailable, "ServiceUnavailable", "The cluster is busy; try again."}, false
	case errors.Is(err, syscall.EDQUOT):
		return &refusal{http.StatusForbidden, "QuotaExceeded", err.Error()}, true
	case errors.Is(err, syscall.ENOSPC):
		return &refusal{http.StatusInsufficientStorage, "InsufficientStorage", "The cluster is full."}, false
	case errors.Is(err, syscall.EROFS):
		return denied("That name is kept for the snapshots of the bucket's volume."), true
	case errors.Is(err, syscall.EACCES):
		return denied("The gateway's own credentials do not allow this."), false
	case errors.Is(err, syscall.ENOTDIR), errors.Is(err, syscall.EISDIR), errors.Is(err, syscall.EEXIST):
		return errKeyInWay, true
	case errors.Is(err, syscall.EBUSY), errors.Is(err, fserr.ErrConflict):
		return conflict("OperationAborted", err.Error()), true
	case errors.Is(err, syscall.ENAMETOOLONG):
		return bad("KeyTooLongError", "%v", err), true
	default:
		return &refusal{http.StatusInternalServerError, "InternalError", "The gateway's log has the cause."}, false
	}
}
