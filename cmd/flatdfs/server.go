package main

import (
	"context"
	"net"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/admin"
	"github.com/flatdfs/flatdfs/internal/creds"
	"github.com/flatdfs/flatdfs/internal/metric"
)

// serverFlags are the flags that all server commands share.
type serverFlags struct {
	listen, advertise, http string
	insecure, pprof         bool
	certs                   func() string
	logFormat               logFormat
	metrics                 *prometheus.Registry
}

func (s *serverFlags) register(cmd *cobra.Command, listen, http string) {
	f := cmd.Flags()
	s.certs = func() string { return flagValue(cmd, "certs") }
	s.logFormat, s.metrics = "text", prometheus.NewRegistry()
	f.Var(&s.logFormat, "log-format", "text or json")
	f.StringVar(&s.listen, "listen", listen, "`address` to serve on")
	f.StringVar(&s.http, "http", http, "`address` for /healthz, /readyz, /metrics and, on a master, the status page")
	f.BoolVar(&s.insecure, "insecure", false,
		"listen beyond loopback without --certs, so that anyone who can connect may read and change everything")
	f.BoolVar(&s.pprof, "pprof", false, "also serve Go's profiles under /debug/pprof on --http")
}

func (s *serverFlags) registerAdvertise(cmd *cobra.Command) {
	cmd.Flags().StringVar(&s.advertise, "advertise", "",
		"`address` at which others reach this server (default: that of --listen)")
}

// server is a server that has started: its health probes, and the function that runs it until the context ends.
type server struct {
	admin.Probes
	run func(context.Context) error
}

// serve starts and runs a server. If --http is set, it also serves the HTTP endpoints there.
func (s *serverFlags) serve(ctx context.Context, start func(context.Context) (server, error)) (err error) {
	relaxTimers()
	var web net.Listener
	if s.http != "" {
		if web, err = s.bind("http", s.http); err != nil {
			return err
		}
	}
	return s.serveWith(ctx, web, start)
}

// serveWith starts and runs a server, with the HTTP endpoints on web unless that is nil. They answer from before the
// start until after the stop, because both can take long: a start may wait for peers, and a stop for a drain. A failed
// liveness probe in that time would get the process killed.
func (s *serverFlags) serveWith(
	ctx context.Context, web net.Listener, start func(context.Context) (server, error),
) error {
	own, _ := creds.Load(s.certs()) // only for metrics; the server loads them too, and reports any error
	s.metrics.MustRegister(metric.Collector(func(to metric.Sink) { collectProcess(to, own) }))
	endpoints := admin.New(s.metrics, s.pprof)
	if web != nil {
		defer endpoints.Serve(web)()
	}
	started, err := start(ctx)
	if err != nil {
		return err
	}
	endpoints.Started(started.Probes)
	return started.run(ctx)
}

func collectProcess(to metric.Sink, own *creds.Credentials) {
	if own != nil {
		at, soon := own.Expiry()
		to.Gauge("flatdfs_credentials_expiry_timestamp_seconds",
			"When this server's certificate, or an authority above it, expires.", at.Unix())
		to.Flag("flatdfs_credentials_expiring",
			"Whether the credentials are so near their end that they should have been renewed.", soon)
	}
	v := buildVersion()
	to.Labels = prometheus.Labels{"version": v.Version, "commit": v.Commit}
	to.Gauge("flatdfs_build_info", "Always 1.", 1)
}
