package chunkserver

import (
	"errors"
	"fmt"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/wake"
	"github.com/flatdfs/flatdfs/pkg/flatlfs"
)

// openDisks opens all devices. One that has failed is logged and skipped, unless none works. Any other error, such as a
// wrong path, stops the server from starting.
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
	if duplicate := s.disks[id]; duplicate != nil {
		return errors.Join(fmt.Errorf("%s is a copy of %s; give only one of them", path, duplicate.path), d.Close())
	}
	s.disks[id] = &disk{Disk: d, path: path, mayUpgrade: wake.New()}
	if r := d.Recovery(); r.LostPages > 0 || r.LostLog {
		s.cfg.Log.Error("metadata was damaged beyond mending, and blocks may be lost",
			"device", path, "pages", r.LostPages, "log", r.LostLog)
	}
	s.cfg.Log.Info("disk is open", "device", path, "disk", id,
		"formatted", d.Recovery().Formatted, "blocks", d.Stats().Blocks, "io", d.IOMode())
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
