package chunkserver

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/flatdfs/flatdfs/pkg/flatlfs"
)

// wipeOrder returns the value of Config.Wipe that erases the device at path, if it has that fingerprint. The value
// includes the server's name and the path, because volumes that were cloned from one snapshot share a fingerprint.
func (s *Server) wipeOrder(path, fingerprint string) string {
	return strings.TrimPrefix(s.wipeName+":", ":") + path + ":" + fingerprint
}

func (s *Server) wipeIfNamed(path string) (err error) {
	named, ok := strings.CutPrefix(s.cfg.Wipe, s.wipeOrder(path, ""))
	if !ok {
		return nil
	}
	dev, err := flatlfs.OpenDevice(path, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, dev.Close()) }()
	switch present, err := flatlfs.Fingerprint(dev); {
	case err != nil:
		return flatlfs.Explain(path, err)
	case present != named:
		s.cfg.Log.Info("the device no longer holds what --wipe names, and is not wiped", "device", path)
		return nil
	}
	s.cfg.Log.Warn("wiping a device, as --wipe orders", "device", path, "contents", named)
	return flatlfs.Explain(path, flatlfs.Wipe(dev))
}

// explainRefusal adds to the error of a refused device the flags that would resolve it. It suggests flags rather than
// commands, because a pod that keeps crashing offers no shell.
func (s *Server) explainRefusal(path string, cause error) error {
	err := flatlfs.Explain(path, cause)
	if !errors.Is(cause, flatlfs.ErrForeign) && !errors.Is(cause, flatlfs.ErrShrunk) {
		return err
	}
	if !s.cfg.FormatUnknown && errors.Is(cause, flatlfs.ErrForeign) {
		err = fmt.Errorf("%w; if new volumes read as random bytes here, add --format-unknown", err)
	}
	if dev, openErr := flatlfs.OpenDevice(path, 0); openErr == nil {
		defer dev.Close()
		if fingerprint, readErr := flatlfs.Fingerprint(dev); readErr == nil {
			err = fmt.Errorf("%w; %s", err, s.wipeHint(path, fingerprint))
		}
	}
	return err
}

// wipeHint tells the operator how to erase a device. The fingerprint of a FlatLFS disk is its ID.
func (s *Server) wipeHint(path, fingerprint string) string {
	return "to have the chunkserver erase it for good, set --wipe (in the chart, chunkserver.disks.wipe) to " +
		s.wipeOrder(path, fingerprint)
}
