package main

import (
	"cmp"
	"context"
	"log/slog"
	"slices"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/admin"
	"github.com/flatdfs/flatdfs/internal/creds"
	"github.com/flatdfs/flatdfs/internal/etcdserver"
	"github.com/flatdfs/flatdfs/internal/rpc"
)

const defaultEtcd = "127.0.0.1:2379"

func newEtcd() *cobra.Command {
	var (
		flags serverFlags
		cfg   = etcdserver.Config{QuotaBytes: etcdserver.DefaultQuota}
		peers string
	)
	cmd := &cobra.Command{
		Use:   "etcd --dir DIR",
		Short: "Run the built-in etcd, which keeps the master's log",
		Long: `Run the built-in etcd, which keeps the master's log.

For a cluster, give each of three or five members the same --peers. To replace a
member that lost its disk, start it again with the same flags and an empty --dir.`,
		Example: "  flatdfs etcd --dir etcd\n" +
			"  flatdfs etcd --dir etcd1 --listen 127.0.0.1:2371 --peer-listen 127.0.0.1:2381 \\\n" +
			"    --peers 127.0.0.1:2381,127.0.0.1:2382,127.0.0.1:2383",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if cfg.QuotaBytes < 16<<20 {
				return usagef("--quota must be 16MiB or more")
			}
			listen, err := flags.checkBind("listen", flags.listen)
			if err != nil {
				return err
			}
			peerListen, err := flags.checkBind("peer-listen", cfg.PeerListen)
			if err != nil {
				return err
			}
			if err := checkReachable("", listen, flags.advertise); err != nil {
				return err
			}
			if err := checkReachable("peer-", peerListen, cfg.PeerAdvertise); err != nil {
				return err
			}
			cfg.Advertise = cmp.Or(flags.advertise, flags.listen)
			cfg.PeerAdvertise = cmp.Or(cfg.PeerAdvertise, cfg.PeerListen)
			if cfg.Peers, err = checkPeers(peers, cfg); err != nil {
				return err
			}
			cfg.Listen, cfg.PeerListen = listen.String(), peerListen.String()
			cfg.Log = flags.logFormat.newLog(slog.LevelInfo)
			if cfg.Credentials, err = creds.LoadNode(flags.certs()); err != nil {
				return err
			}
			if err := etcdserver.IgnoreProxies(); err != nil {
				return err
			}
			return flags.serve(cmd.Context(), func(ctx context.Context) (server, error) {
				etcd, err := etcdserver.Start(ctx, cfg)
				if err != nil {
					return server{}, explainBind("listen or --peer-listen", err)
				}
				cfg.Log.Info("etcd is listening", "address", etcd.Address(), "dir", cfg.Dir)
				return server{admin.Probes{Ready: etcd.Ready}, etcd.Serve}, nil
			})
		},
	}
	flags.register(cmd, defaultEtcd, "")
	cmd.Flags().StringVar(&cfg.Dir, "dir", "", "`folder` for etcd's data")
	cmd.Flags().StringVar(&cfg.PeerListen, "peer-listen", "127.0.0.1:2380", "`address` for other members")
	flags.registerAdvertise(cmd)
	cmd.Flags().StringVar(&cfg.PeerAdvertise, "peer-advertise", "",
		"`address` at which other members reach this one (default: that of --peer-listen)")
	cmd.Flags().StringVar(&peers, "peers", "",
		"peer `addresses` of all members, this one included, with commas between them")
	cmd.Flags().Var((*byteSize)(&cfg.QuotaBytes), "quota", "largest size of the database")
	_ = cmd.MarkFlagRequired("dir")
	return cmd
}

func checkPeers(list string, cfg etcdserver.Config) ([]string, error) {
	if list == "" {
		return nil, nil
	}
	peers, err := rpc.SplitAddresses(list)
	switch {
	case err != nil:
		return nil, usagef("--peers: %w", err)
	case !slices.Contains(peers, cfg.PeerAdvertise):
		return nil, usagef("--peers must include this member's own address, %s; set that with --peer-advertise",
			cfg.PeerAdvertise)
	case len(peers)%2 == 0 || len(peers) > 7 || len(slices.Compact(slices.Sorted(slices.Values(peers)))) < len(peers):
		return nil, usagef("--peers must list 1, 3, 5 or 7 different members, since a majority has to be up")
	}
	return peers, nil
}
