package main

import (
	"context"
	"log/slog"
	"net"
	"os"
	"slices"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/internal/creds"
	"github.com/flatdfs/flatdfs/internal/mount"
)

var kernelOptions = []string{"suid", "dev", "noexec"}

func newMount() *cobra.Command {
	flags := serverFlags{logFormat: "text", metrics: prometheus.NewRegistry()}
	cfg := mount.Config{Cache: mount.DefaultCache}
	cmd := &cobra.Command{
		Use:   "mount FOLDER",
		Short: "Make the cluster's files appear in a folder, for any program",
		Long: `Make the cluster's files appear in a folder, on Linux. The command stays in the
foreground. On Ctrl-C, SIGTERM or umount it commits everything, and ends.

As on a local disk, what a program has written is safe once fsync has returned.
To make all of it safe, run: sync FOLDER`,
		Example: "  flatdfs mount ./mnt\n  flatdfs mount --root /datasets --read-only --allow-other /mnt/datasets",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if cfg.Folder = args[0]; cfg.Cache < mount.MinCache {
				return usagef("--cache must be at least %s", new(byteSize(mount.MinCache)))
			}
			if slices.ContainsFunc(cfg.Options, func(o string) bool { return !slices.Contains(kernelOptions, o) }) {
				return usagef("--options takes suid, dev and noexec")
			}
			return runMount(cmd, &flags, cfg)
		},
	}
	flags.certs = func() string { return flagValue(cmd, "certs") }
	f := cmd.Flags()
	f.StringVar(&cfg.Root, "root", "/", "`path` of the directory to mount")
	f.BoolVar(&cfg.ReadOnly, "read-only", false, "refuse changes")
	f.BoolVar(&cfg.AllowOther, "allow-other", false, "let other users in, as far as the files' modes allow")
	f.BoolVar(&cfg.SyncClose, "sync-close", false, "have close wait until the file is safe, as NFS does")
	f.BoolVar(&cfg.NoLeases, "no-leases", false, "cache no names, and send every call to the master; this is slow")
	f.Var((*byteSize)(&cfg.Cache), "cache", "memory for names, blocks and changes that are on their way")
	f.StringSliceVar(&cfg.Options, "options", nil, "`list` of the mount options suid, dev and noexec")
	f.Var(&flags.logFormat, "log-format", "text or json")
	f.StringVar(&flags.http, "http", "", "`address` for /healthz, /readyz and /metrics")
	f.BoolVar(&flags.insecure, "insecure", false, "serve --http beyond loopback without --certs")
	f.BoolVar(&flags.pprof, "pprof", false, "also serve Go's profiles under /debug/pprof on --http")
	f.StringVar(&cfg.Host, "held-on", "", "serve a mount that the CSI driver holds on this `node`")
	f.BoolVar(&cfg.NoResend, "no-resend", false, "with --held-on, act as on Linux before 6.9")
	f.Lookup("held-on").Hidden, f.Lookup("no-resend").Hidden = true, true
	return cmd
}

func runMount(cmd *cobra.Command, flags *serverFlags, cfg mount.Config) error {
	r, err := findRoute(cmd)
	if err != nil {
		return err
	}
	cfg.Masters, cfg.Dialer.Connect = r.masters, r.dial
	cfg.Log, cfg.Metrics = flags.logFormat.newLog(slog.LevelInfo), flags.metrics
	if r.certs != nil {
		cfg.Dialer.Credentials, err = creds.Parse(*r.certs)
	} else {
		cfg.Dialer.Credentials, err = creds.Load(flags.certs())
	}
	if err == nil && cfg.Host != "" {
		return serveHeld(cmd.Context(), cfg)
	}
	var web net.Listener
	if err == nil && flags.http != "" {
		web, err = flags.bind("http", flags.http)
	}
	if err != nil {
		return err
	}
	return flags.serveWith(cmd.Context(), web, func(ctx context.Context) (server, error) {
		m, err := mount.Start(ctx, cfg)
		return server{run: func(ctx context.Context) error {
			cfg.Log.Info("mounted", "folder", cfg.Folder, "root", cfg.Root)
			notifyReady()
			select {
			case <-ctx.Done():
			case <-m.Unmounted():
			}
			cfg.Log.Info("committing and unmounting; if the cluster is away, this waits for it")
			return m.Close(context.WithoutCancel(ctx))
		}}, err
	})
}

// notifyReady tells systemd, for a unit of Type=notify, or the helper for /etc/fstab.
func notifyReady() {
	if socket := os.Getenv("NOTIFY_SOCKET"); socket != "" {
		if conn, err := net.Dial("unixgram", socket); err == nil {
			_, _ = conn.Write([]byte("READY=1"))
			_ = conn.Close()
		}
	}
}
