package main

import (
	"context"
	"log/slog"
	"strings"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/master"
)

func newMaster() *cobra.Command {
	var (
		server serverFlags
		cfg    master.Config
		etcd   string
	)
	cmd := &cobra.Command{
		Use:     "master",
		Short:   "Run a master, which keeps the names and places the blocks",
		Example: "  flatdfs master --etcd 127.0.0.1:2379 --listen 127.0.0.1:7400",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if cfg.Etcd, err = rpc.SplitAddresses(strings.ReplaceAll(etcd, "http://", "")); err != nil {
				return usagef("--etcd: %w", err)
			}
			if cfg.Replicas < 1 || cfg.Grace <= 0 {
				return usagef("--replicas and --grace must be more than 0")
			}
			cfg.Advertise, cfg.Log = server.advertise, newLog(slog.LevelInfo)
			m, err := master.New(cfg)
			if err != nil {
				return usageError{err}
			}
			listener, err := server.open()
			if err != nil {
				return err
			}
			cfg.Log.Info("master is listening", "address", listener.Addr())
			return server.serve(cmd.Context(), m.Ready, func(ctx context.Context) error { return m.Serve(ctx, listener) })
		},
	}
	server.register(cmd, defaultMaster, "")
	server.registerAdvertise(cmd)
	f := cmd.Flags()
	f.StringVar(&etcd, "etcd", defaultEtcd, "`addresses` of etcd's members, with commas between them")
	f.IntVar(&cfg.Replicas, "replicas", master.DefaultReplicas, "copies of each block")
	f.IntVar(&cfg.MinReplicas, "min-replicas", 0, "fewest copies that a write settles for while servers are down (default: a majority)")
	f.DurationVar(&cfg.Grace, "grace", master.DefaultGrace, "how long removed data is kept for its open readers")
	return cmd
}
