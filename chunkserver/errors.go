package chunkserver

import (
	"errors"
	"io"
	"slices"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/pkg/flatlfs"
)

// isDeviceError reports whether err means that a device is faulty, rather than named or set up wrongly. EOF counts too:
// a read ends with it if the device has disappeared or shrunk.
func isDeviceError(err error) bool {
	errno, _ := errors.AsType[syscall.Errno](err)
	return slices.Contains(deviceErrnos, errno) || slices.Contains(systemDeviceErrnos, errno) || errors.Is(err, io.EOF)
}

var deviceErrnos = []syscall.Errno{
	syscall.EIO, syscall.ENXIO, syscall.ENODEV, syscall.EROFS, syscall.ENODATA, syscall.ETIMEDOUT,
	syscall.ENOLINK, syscall.EILSEQ, // the path to a block device is down; its integrity check has failed
	syscall.EBADMSG, syscall.ESTALE, syscall.ENOTCONN, syscall.ESHUTDOWN, // the file system under a file is broken
}

var storeErrors = []struct{ store, kind error }{
	{flatlfs.ErrNotFound, syscall.ENOENT},
	{flatlfs.ErrExists, syscall.EEXIST},
	{flatlfs.ErrNoSpace, syscall.ENOSPC},
	{flatlfs.ErrDamaged, fserr.ErrDamaged},
	{flatlfs.ErrInvalid, fserr.ErrInvalid},
	{flatlfs.ErrFailed, fserr.ErrUnavailable},
}

// storeError translates an error of the block store into one whose kind a client can recognize.
func (s *Server) storeError(err error) error {
	if err == nil {
		return nil
	}
	kind := fserr.ErrUnavailable
	matches := func(e struct{ store, kind error }) bool { return errors.Is(err, e.store) }
	if i := slices.IndexFunc(storeErrors, matches); i >= 0 {
		kind = storeErrors[i].kind
	} else if isDeviceError(err) {
		kind = fserr.ErrDamaged
	}
	return fserr.New(kind, "chunkserver %s: %v", s.cfg.Advertise, err)
}
