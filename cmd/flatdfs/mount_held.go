package main

import (
	"context"
	"errors"
	"io"
	"os"

	"github.com/flatdfs/flatdfs/internal/mount"
)

// serveHeld serves a mount of the CSI driver; see csi.SupervisorConfig.
func serveHeld(ctx context.Context, cfg mount.Config) error {
	leaving, leave := context.WithCancel(ctx)
	defer leave()
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		leave()
	}()
	ctx, cfg.Log = context.WithoutCancel(ctx), cfg.Log.With("volume", cfg.Root)
	m, err := mount.Serve(leaving, cfg, &mount.Held{Device: os.NewFile(3, "device"), Notes: os.NewFile(4, "notes")})
	if errors.Is(err, mount.ErrEnded) {
		return nil
	} else if err != nil {
		return err
	}
	cfg.Log.Info("serving the mount")
	select {
	case <-m.Unmounted():
	case <-leaving.Done():
		if handedOver, err := m.HandOver(); handedOver {
			cfg.Log.Info("the mount is handed over")
			return nil
		} else if err != nil {
			return err
		}
	}
	return m.Close(ctx)
}
