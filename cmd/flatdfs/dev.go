package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/admin"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/pages"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
	"github.com/flatdfs/flatdfs/master"
	"github.com/flatdfs/flatdfs/pkg/localcluster"
)

func newDev() *cobra.Command {
	var flags serverFlags
	var s3 string
	cfg := localcluster.Config{DiskSize: localcluster.DefaultDiskSize}
	cmd := &cobra.Command{
		Use:   "dev",
		Short: "Run a whole cluster on this machine",
		Long: `Run etcd, a master and chunkservers on sparse files, in one process. It needs no
root and nothing else installed. Started again, it has all its files.`,
		Example: "  flatdfs dev\n  flatdfs dev --dir /tmp/flatdfs --replicas 1",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if !cmd.Flag("replicas").Changed {
				cfg.Replicas = min(cfg.Replicas, cfg.Chunkservers)
			}
			if cfg.Replicas < 1 || cfg.Chunkservers < 1 || cfg.DiskSize < 1 {
				return usagef("--replicas, --chunkservers and --disk-size must be more than 0")
			}
			if cfg.Grace == 0 { // 0 in the Config means the default, so use 1 ns for no grace period
				cfg.Grace = 1
			}
			return runDev(cmd, &flags, cfg, s3)
		},
	}
	flags.register(cmd, defaultMaster, "127.0.0.1:7401")
	f := cmd.Flags()
	f.StringVar(&cfg.Dir, "dir", "flatdfs-data", "`folder` for all data")
	f.IntVar(&cfg.Chunkservers, "chunkservers", localcluster.DefaultChunkservers, "how many chunkservers to run")
	f.IntVar(&cfg.Replicas, "replicas", master.DefaultReplicas, "copies of each block")
	f.Var((*byteSize)(&cfg.DiskSize), "disk-size", "size of each new disk; only what is written takes space")
	f.DurationVar(&cfg.Grace, "grace", master.DefaultGrace, "how long removed data is kept for its open readers")
	f.StringVar(&s3, "s3", "", "`address` on which to serve S3 too")
	return cmd
}

func runDev(cmd *cobra.Command, flags *serverFlags, cfg localcluster.Config, s3 string) (err error) {
	if _, err := flags.checkBind("listen", flags.listen); err != nil {
		return err
	}
	if cfg.Dir, err = filepath.Abs(cfg.Dir); err != nil {
		return err
	}
	var web, objects net.Listener
	if s3 != "" {
		if objects, err = bindS3(flags, "s3", s3, false); err != nil {
			return err
		}
	}
	if flags.http != "" {
		web, err = flags.bind("http", flags.http)
		if errors.Is(err, syscall.EADDRINUSE) && !cmd.Flag("http").Changed {
			web, err = flags.bind("http", "127.0.0.1:0")
		}
		if err != nil {
			return err
		}
	}
	cfg.Listen, cfg.Certs = flags.listen, flags.certs()
	cfg.Metrics, cfg.Log = flags.metrics, flags.logFormat.newLog(slog.LevelWarn)
	return flags.serveWith(cmd.Context(), web, func(ctx context.Context) (server, error) {
		cluster, err := localcluster.Start(ctx, cfg)
		if err != nil {
			return server{}, explainBind("listen", err)
		}
		stopS3 := func() error { return nil }
		if objects != nil {
			if s3, stopS3, err = startDevS3(ctx, objects, cluster.Address(), cfg); err != nil {
				return server{}, errors.Join(err, cluster.Close())
			}
		}
		// The file browser asks for no credentials, so it is off in a cluster that requires them.
		site := pages.New(pages.Config{Master: cluster.Address(), Certs: cfg.Certs, Browse: cfg.Certs == ""})
		return server{admin.Probes{Pages: site}, func(ctx context.Context) error {
			defer site.Close()
			printWelcome(cluster, cfg, web, s3)
			select {
			case <-ctx.Done():
			case <-cluster.Failed():
			}
			return errors.Join(stopS3(), cluster.Close())
		}}, nil
	})
}

func printWelcome(cluster *localcluster.Cluster, cfg localcluster.Config, web net.Listener, s3 string) {
	fmt.Printf("FlatDFS is ready, with %s and %s of each block.\n\n  Master: %s\n",
		words.Count(int64(cluster.Chunkservers()), "chunkserver", "chunkservers"),
		words.Count(int64(cluster.Replicas()), "copy", "copies"), cluster.Address())
	if web != nil {
		fmt.Printf("  Status: http://%s\n", web.Addr())
	}
	if s3 != "" {
		fmt.Printf("  S3:     %s\n", s3)
	}
	program := os.Args[0]
	if strings.Contains(program, "go-build") {
		program = "go run ./cmd/flatdfs"
	}
	if cluster.Address() != defaultMaster {
		program += " --master " + cluster.Address()
	}
	if cfg.Certs != "" {
		program += " --certs " + words.Printable(cfg.Certs)
	}
	fmt.Printf("  Data:   %s\n\nTry this in another terminal, and stop the cluster with Ctrl-C:\n\n"+
		"  echo hello | %[2]s put - /hello.txt\n  %[2]s cat /hello.txt\n\n", words.Printable(cfg.Dir), program)
}
