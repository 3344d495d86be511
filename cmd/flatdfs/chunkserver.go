package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/chunkserver"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/admin"
)

func newChunkserver() *cobra.Command {
	var (
		flags serverFlags
		cfg   = chunkserver.Config{CacheSize: chunkserver.DefaultCacheSize, ScrubRate: chunkserver.DefaultScrubRate}
	)
	cmd := &cobra.Command{
		Use:   "chunkserver --device PATH...",
		Short: "Run a chunkserver, which keeps blocks on raw devices",
		Long: `Run a chunkserver, which keeps blocks on raw devices or sparse files.

A blank device is formatted. One that holds anything else is refused untouched.
Some new volumes, such as encrypted ones, read as random bytes: use --format-unknown.`,
		Example: "  flatdfs chunkserver --device /dev/xvdb --listen 127.0.0.1:7410\n" +
			"  flatdfs chunkserver --device disk.img --size 16GiB",
		PreRunE: func(cmd *cobra.Command, _ []string) error { return refuseZero(cmd, "scrub-rate", "scrub-interval") },
		RunE: func(cmd *cobra.Command, moreDevices []string) (err error) {
			if cfg.Masters, err = masterAddresses(cmd); err != nil {
				return err
			}
			cfg.CacheSize = cmp.Or(cfg.CacheSize, -1) // --cache 0 means off, but 0 in the Config means the default
			listener, err := flags.open()
			if err != nil {
				return err
			}
			cfg.Devices = append(cfg.Devices, moreDevices...)
			cfg.Certs, cfg.Log = flags.certs(), flags.logFormat.newLog(slog.LevelInfo)
			cfg.Advertise, cfg.Metrics = cmp.Or(flags.advertise, listener.Addr().String()), flags.metrics
			return flags.serve(cmd.Context(), func(context.Context) (server, error) {
				s, err := chunkserver.New(cfg)
				if err != nil {
					return server{}, explainDevice(err)
				}
				cfg.Log.Info("chunkserver is listening", "address", listener.Addr())
				serve := func(ctx context.Context) error { return s.Serve(ctx, listener) }
				return server{admin.Probes{Ping: s.Ping, Ready: s.Ready}, serve}, nil
			})
		},
	}
	flags.register(cmd, "127.0.0.1:7410", "")
	flags.registerAdvertise(cmd)
	f := cmd.Flags()
	f.StringSliceVar(&cfg.Devices, "device", nil, "`path` of a block device or file; give it again for more")
	f.Var((*byteSize)(&cfg.CreateSize), "size", "create a missing --device as a sparse file of this size")
	f.BoolVar(&cfg.Grow, "grow", false,
		"also enlarge a file that is smaller than --size, up to 90 % of its file system")
	f.BoolVar(&cfg.FormatUnknown, "format-unknown", false,
		"also format a device with unknown bytes, unless it has a known signature or a trace of FlatLFS")
	f.StringVar(&cfg.Wipe, "wipe", "", "erase one refused device, once; the refusal prints the `value` that names it")
	f.StringVar(&cfg.Name, "name", "",
		"`name` that tells this server from the others if its address may change (default: the address)")
	f.StringVar(&cfg.Node, "node", "", "`name` of the machine, if several chunkservers may share one")
	f.BoolVar(&cfg.AskBeforeStop, "ask-before-stop", false,
		"on SIGTERM, go on serving until the master can spare this server")
	f.StringVar(&cfg.Zone, "zone", "", "`name` of the group of servers that may fail together with this one")
	f.Var((*byteSize)(&cfg.CacheSize), "cache",
		"memory for blocks of up to 64 KiB that were read lately; 0 turns it off")
	f.Var((*byteSize)(&cfg.ScrubRate), "scrub-rate", "bytes each second that each disk reads to find damage")
	f.DurationVar(&cfg.ScrubInterval, "scrub-interval", chunkserver.DefaultScrubInterval,
		"least time from the start of one scrub of a disk to the next")
	_ = cmd.MarkFlagRequired("device")
	return cmd
}

func explainDevice(err error) error {
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%w; to create it as a sparse file, add --size, such as --size 16GiB", err)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%w; give user %d access, for a block device with: flatdfs disk share "+
			"(in the chart, chunkserver.disks.shareAsRoot)", err, os.Getuid())
	default:
		return err
	}
}
