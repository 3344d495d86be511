package main

import (
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/internal/etcdserver"
)

const defaultEtcd = "127.0.0.1:2379"

func newEtcd() *cobra.Command {
	var (
		server serverFlags
		cfg    etcdserver.Config
	)
	cmd := &cobra.Command{
		Use:     "etcd --dir DIR",
		Short:   "Run the built-in etcd, which keeps the master's log",
		Example: "  flatdfs etcd --dir /var/lib/flatdfs/etcd --listen 127.0.0.1:2379 --peer-listen 127.0.0.1:2380",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			listen, err := server.checkBind("listen", server.listen)
			if err != nil {
				return err
			}
			peerListen, err := server.checkBind("peer-listen", cfg.PeerListen)
			if err != nil {
				return err
			}
			cfg.Listen, cfg.PeerListen, cfg.Log = listen.String(), peerListen.String(), newLog(slog.LevelInfo)
			etcd, err := etcdserver.Start(cmd.Context(), cfg)
			if err != nil {
				return explainBind("listen or --peer-listen", err)
			}
			cfg.Log.Info("etcd is listening", "address", etcd.Address(), "dir", cfg.Dir)
			return server.serve(cmd.Context(), func() bool { return true }, etcd.Serve)
		},
	}
	server.register(cmd, defaultEtcd, "")
	cmd.Flags().StringVar(&cfg.Dir, "dir", "", "`folder` for etcd's data")
	cmd.Flags().StringVar(&cfg.PeerListen, "peer-listen", "127.0.0.1:2380", "`address` for other members")
	_ = cmd.MarkFlagRequired("dir")
	return cmd
}
