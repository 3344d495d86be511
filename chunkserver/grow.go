package chunkserver

import (
	"context"
	"errors"
	"os"
	"time"

	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/pkg/flatlfs"
)

const growInterval = 2 * time.Second

// growLoop enlarges a disk that is a regular file towards Config.CreateSize, using at most 90 % of the file system that
// holds it. It keeps checking, since that volume may be expanded at any time. FlatLFS notices the new size by itself.
func (s *Server) growLoop(ctx context.Context, d *disk) {
	for ; s.cfg.Grow && ctx.Err() == nil; _ = retry.Sleep(ctx, growInterval) {
		info, err := os.Stat(d.path)
		if err != nil || !info.Mode().IsRegular() || info.Size() >= s.cfg.CreateSize {
			return
		}
		if size := min(s.cfg.CreateSize, fileSystemSize(d.path)/10*9, flatlfs.MaxDeviceSize); size > info.Size() {
			if err := growFile(d.path, size); err != nil {
				s.cfg.Log.Warn("cannot enlarge a disk", "device", d.path, "error", err)
				return
			}
		}
	}
}

func growFile(path string, size int64) error {
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	return errors.Join(f.Truncate(size), f.Sync(), f.Close())
}
