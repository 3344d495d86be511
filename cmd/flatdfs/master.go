package main

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"strings"

	"github.com/spf13/cobra"
	"k8s.io/klog/v2"

	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/admin"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/pages"
	"github.com/flatdfs/flatdfs/master"
)

func newMaster() *cobra.Command {
	var (
		flags serverFlags
		cfg   = master.Config{RepairRate: master.DefaultRepairRate}
		etcd  func(*master.Config) error
	)
	cmd := &cobra.Command{
		Use:     "master",
		Short:   "Run a master, which keeps the names and places the blocks",
		Example: "  flatdfs master --etcd 127.0.0.1:2379 --listen 127.0.0.1:7400",
		Args:    cobra.NoArgs,
		PreRunE: func(cmd *cobra.Command, _ []string) error { return refuseZero(cmd, "repair-rate", "client-timeout") },
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if err := etcd(&cfg); err != nil {
				return err
			}
			if cfg.Certs != "" && strings.HasPrefix(cfg.Etcd[0], "http://") && !flags.insecure {
				return usagef("--etcd with http:// has no TLS, so whoever reaches etcd can change everything; " +
					"use https://, or add --insecure")
			}
			if cfg.Replicas < 1 || cfg.Grace < 0 || cfg.RepairAfter < 0 {
				return usagef("--replicas must be more than 0, and neither --grace nor --repair-after less")
			}
			// 0 in the Config means the default, so a 0 from the user becomes 1 ns.
			cfg.Grace, cfg.RepairAfter = max(cfg.Grace, 1), max(cfg.RepairAfter, 1)
			listener, err := flags.open()
			if err != nil {
				return err
			}
			cfg.Advertise, cfg.Metrics, cfg.Log = flags.advertise, flags.metrics, flags.logFormat.newLog(slog.LevelInfo)
			klog.SetSlogLogger(cfg.Log)
			m, err := master.New(cfg)
			if errors.Is(err, fs.ErrInvalid) {
				return usageError{err}
			} else if err != nil {
				return err
			}
			cfg.Log.Info("master is listening", "address", listener.Addr())
			site := pages.New(pages.Config{Master: cmp.Or(cfg.Advertise, listener.Addr().String()), Certs: cfg.Certs})
			defer site.Close()
			return flags.serve(cmd.Context(), func(context.Context) (server, error) {
				serve := func(ctx context.Context) error { return m.Serve(ctx, listener) }
				return server{admin.Probes{Ping: m.Ping, Ready: m.Ready, Pages: site}, serve}, nil
			})
		},
	}
	flags.register(cmd, defaultMaster, "")
	flags.registerAdvertise(cmd)
	f := cmd.Flags()
	etcd = etcdFlags(cmd)
	f.IntVar(&cfg.Replicas, "replicas", master.DefaultReplicas, "copies of each block")
	f.IntVar(&cfg.MinReplicas, "min-replicas", 0,
		"fewest copies that a write settles for while servers are down (default: a majority)")
	f.DurationVar(&cfg.Grace, "grace", master.DefaultGrace, "how long removed data is kept for its open readers")
	f.DurationVar(&cfg.RepairAfter, "repair-after", master.DefaultRepairAfter,
		"how long a chunkserver may be down before its blocks are copied elsewhere")
	f.Var((*byteSize)(&cfg.RepairRate), "repair-rate",
		"bytes each second that repair, draining and balancing may copy to one disk")
	f.DurationVar(&cfg.ClientTimeout, "client-timeout", master.DefaultClientTimeout,
		"how long a client may be silent before its uncommitted data is dropped")
	f.BoolVar(&cfg.KeepFormat, "keep-format", false,
		"keep the formats of the namespace and the disks, so that an older release can take over; newer calls fail")
	f.StringVar(&cfg.HelmRelease, "helm-release", "",
		"in a pod, `name` of the release whose chunkservers to watch in Kubernetes")
	return cmd
}
