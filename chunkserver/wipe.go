package chunkserver

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/flatdfs/flatdfs/pkg/flatlfs"
)

// wipeOrder is the value of Config.Wipe for a device with that fingerprint. The
// fingerprint alone would also name the copies that one snapshot gives to several servers.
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

// explainRefusal adds the remedies that need no shell, since a pod that keeps crashing offers none.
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

// wipeHint takes the fingerprint of a device, which for a disk is its ID.
func (s *Server) wipeHint(path, fingerprint string) string {
	return "to have the chunkserver erase it for good, set --wipe (in the chart, chunkserver.disks.wipe) to " +
		s.wipeOrder(path, fingerprint)
}
