package chunkserver

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/flatlfs"
)

// openDisks leaves out a device that has failed, as long as another one works.
func (s *Server) openDisks() (broken error) {
	for _, path := range s.cfg.Devices {
		switch err := s.open(path); {
		case isDeviceError(err), errors.Is(err, flatlfs.ErrFailed):
			s.cfg.Log.Error("a device has failed and is left out", "error", err)
			broken = errors.Join(broken, err)
		case err != nil:
			return errors.Join(err, s.closeDisks())
		}
	}
	if len(s.disks) == 0 {
		return broken
	}
	return nil
}

// isDeviceError tells a device that does not work from one that was named or set up wrongly.
// A read ends with EOF if the device has gone or shrunk.
func isDeviceError(err error) bool {
	errno, _ := errors.AsType[syscall.Errno](err)
	return slices.Contains(deviceErrnos, errno) || slices.Contains(systemDeviceErrnos, errno) || errors.Is(err, io.EOF)
}

var deviceErrnos = []syscall.Errno{
	syscall.EIO, syscall.ENXIO, syscall.ENODEV, syscall.EROFS, syscall.ENODATA, syscall.ETIMEDOUT,
	syscall.ENOLINK, syscall.EILSEQ, // the path to a block device is down; its integrity check has failed
	syscall.EBADMSG, syscall.ESTALE, syscall.ENOTCONN, syscall.ESHUTDOWN, // the file system under a file is broken
}

// load opens the disk on a device, after wiping or formatting it as far as the settings allow.
func (s *Server) load(path string) (*flatlfs.Disk, error) {
	if err := s.wipeIfNamed(path); err != nil {
		return nil, err
	}
	dev, err := flatlfs.OpenDevice(path, s.cfg.CreateSize)
	if err != nil {
		return nil, err
	}
	open := flatlfs.Open
	if s.cfg.FormatUnknown {
		open = flatlfs.OpenOverUnknown
	}
	d, err := open(dev)
	if err != nil {
		return nil, s.explainRefusal(path, err)
	}
	return d, nil
}

func (s *Server) open(path string) error {
	d, err := s.load(path)
	if err != nil {
		return err
	}
	id := ident.Disk(d.ID())
	if twin := s.disks[id]; twin != nil {
		return errors.Join(fmt.Errorf("%s is a copy of %s; give only one of them", path, twin.path), d.Close())
	}
	s.disks[id] = &disk{Disk: d, path: path}
	if r := d.Recovery(); r.LostPages > 0 || r.LostLog {
		s.cfg.Log.Error("metadata was damaged beyond mending, and blocks may be lost", "device", path, "pages", r.LostPages, "log", r.LostLog)
	}
	s.cfg.Log.Info("disk is open", "device", path, "disk", id, "formatted", d.Recovery().Formatted, "blocks", d.Stats().Blocks, "io", d.IOMode())
	return nil
}

func (s *Server) closeDisks() (err error) {
	for _, d := range s.disks {
		if closeErr := d.Close(); closeErr != nil {
			err = errors.Join(err, fmt.Errorf("%s: %w", d.path, closeErr))
		}
	}
	return err
}

var storeErrors = []struct{ store, kind error }{
	{flatlfs.ErrNotFound, syscall.ENOENT},
	{flatlfs.ErrExists, syscall.EEXIST},
	{flatlfs.ErrNoSpace, syscall.ENOSPC},
	{flatlfs.ErrDamaged, fserr.ErrDamaged},
	{flatlfs.ErrInvalid, fserr.ErrInvalid},
	{flatlfs.ErrFailed, fserr.ErrUnavailable},
}

func (s *Server) storeError(err error) error {
	if err == nil {
		return nil
	}
	kind := fserr.ErrUnavailable
	if i := slices.IndexFunc(storeErrors, func(e struct{ store, kind error }) bool { return errors.Is(err, e.store) }); i >= 0 {
		kind = storeErrors[i].kind
	} else if isDeviceError(err) {
		kind = fserr.ErrDamaged
	}
	return fserr.New(kind, "chunkserver %s: %v", s.cfg.Advertise, err)
}
