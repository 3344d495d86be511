package chunkserver

import (
	"context"

	"github.com/flatdfs/flatdfs/pkg/flatlfs"
)

// upgradeLoop moves a disk to the present format once the leader allows it. Until then, the release that wrote the
// disk can still open it.
func (s *Server) upgradeLoop(ctx context.Context, d *disk) {
	for warned := false; d.Format() < flatlfs.FormatVersion; {
		select {
		case <-ctx.Done():
			return
		case <-d.mayUpgrade:
		}
		if err := d.Upgrade(); err == nil {
			s.cfg.Log.Info("disk is upgraded", "device", d.path, "format", d.Format())
		} else if !warned {
			s.cfg.Log.Warn("cannot upgrade the disk; retrying", "device", d.path, "error", err)
			warned = true
		}
	}
}
