package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/chunkserver"
)

func newChunkserver() *cobra.Command {
	var (
		server serverFlags
		cfg    = chunkserver.Config{ScrubRate: chunkserver.DefaultScrubRate}
	)
	cmd := &cobra.Command{
		Use:   "chunkserver --device PATH...",
		Short: "Run a chunkserver, which keeps blocks on raw devices",
		Long: `Run a chunkserver, which keeps blocks on raw devices or sparse files.

A blank device is formatted. One that holds anything else is refused untouched.`,
		Example: "  flatdfs chunkserver --device /dev/xvdb --listen 127.0.0.1:7410\n  flatdfs chunkserver --device disk.img --size 16GiB",
		RunE: func(cmd *cobra.Command, moreDevices []string) (err error) {
			if cfg.Masters, err = masterAddresses(cmd); err != nil {
				return err
			}
			listener, err := server.open()
			if err != nil {
				return err
			}
			cfg.Devices, cfg.Advertise, cfg.Log = append(cfg.Devices, moreDevices...), server.advertise, newLog(slog.LevelInfo)
			s, err := chunkserver.New(cfg)
			if err != nil {
				return explainMissingDevice(err)
			}
			cfg.Log.Info("chunkserver is listening", "address", listener.Addr())
			return server.serve(cmd.Context(), s.Ready, func(ctx context.Context) error { return s.Serve(ctx, listener) })
		},
	}
	server.register(cmd, "127.0.0.1:7410", "")
	server.registerAdvertise(cmd)
	f := cmd.Flags()
	f.StringSliceVar(&cfg.Devices, "device", nil, "`path` of a block device or file; give it again for more")
	f.Var((*byteSize)(&cfg.CreateSize), "size", "create a missing --device as a sparse file of this size")
	f.StringVar(&cfg.Zone, "zone", "", "`name` of the group of servers that may fail together with this one")
	f.Var((*byteSize)(&cfg.ScrubRate), "scrub-rate", "bytes each second that each disk reads to find damage")
	f.DurationVar(&cfg.ScrubInterval, "scrub-interval", chunkserver.DefaultScrubInterval, "least time from the start of one scrub of a disk to the next")
	_ = cmd.MarkFlagRequired("device")
	return cmd
}

func explainMissingDevice(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%w; to create it as a sparse file, add --size, such as --size 16GiB", err)
	}
	return err
}
