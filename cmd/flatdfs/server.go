package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"syscall"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/admin"
	"github.com/flatdfs/flatdfs/internal/creds"
	"github.com/flatdfs/flatdfs/internal/metric"
	"github.com/flatdfs/flatdfs/internal/rpc"
)

// serverFlags are those that every server has.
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
	f.BoolVar(&s.insecure, "insecure", false, "listen beyond loopback without --certs, so that anyone who can connect may read and change everything")
	f.BoolVar(&s.pprof, "pprof", false, "also serve Go's profiles under /debug/pprof on --http")
}

func (s *serverFlags) registerAdvertise(cmd *cobra.Command) {
	cmd.Flags().StringVar(&s.advertise, "advertise", "", "`address` at which others reach this server (default: that of --listen)")
}

// checkBind resolves an address to listen on, and refuses to expose an open server by accident.
func (s *serverFlags) checkBind(flag, address string) (*net.TCPAddr, error) {
	if _, err := rpc.SplitAddresses(address); err != nil {
		return nil, usagef("--%s: %w", flag, err)
	}
	resolved, err := net.ResolveTCPAddr("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("--%s: %w", flag, err)
	}
	if resolved.IP == nil {
		resolved.IP = net.IPv4zero // etcd wants one; to Go it means IPv6 as well
	}
	if !resolved.IP.IsLoopback() && !s.insecure && s.certs() == "" {
		return nil, usagef("--%s %s is open to other machines, and this server has no credentials; listen on 127.0.0.1, or give it --certs (see flatdfs certs) or --insecure", flag, address)
	}
	return resolved, nil
}

func (s *serverFlags) bind(flag, address string) (net.Listener, error) {
	resolved, err := s.checkBind(flag, address)
	if err != nil {
		return nil, err
	}
	l, err := net.ListenTCP("tcp", resolved)
	if err != nil {
		return nil, explainBind(flag, err)
	}
	return l, nil
}

func explainBind(flag string, err error) error {
	if errors.Is(err, syscall.EADDRINUSE) {
		return fmt.Errorf("%w; stop what is running there, or choose another address with --%s", err, flag)
	}
	return err
}

// checkReachable is for the flags --listen and --advertise with that prefix.
func checkReachable(prefix string, listen *net.TCPAddr, advertise string) error {
	if advertise == "" && listen.IP.IsUnspecified() {
		return usagef("--%[1]slisten %[2]s does not tell others how to reach this server; add --%[1]sadvertise HOST:PORT", prefix, listen)
	}
	return nil
}

// open binds --listen, and settles the address to advertise.
func (s *serverFlags) open() (net.Listener, error) {
	resolved, err := s.checkBind("listen", s.listen)
	if err != nil {
		return nil, err
	}
	if err := checkReachable("", resolved, s.advertise); err != nil {
		return nil, err
	}
	if list, _ := rpc.SplitAddresses(s.advertise); s.advertise != "" && len(list) != 1 {
		return nil, usagef("--advertise takes one address, as host:port")
	}
	if host, port, err := net.SplitHostPort(s.advertise); err == nil {
		s.advertise = net.JoinHostPort(host, port) // so that a template may put either kind of IP address in brackets
	}
	return s.bind("listen", s.listen)
}

// server is one that has started.
type server struct {
	admin.Probes
	run func(context.Context) error
}

// serve starts and runs a server, with HTTP if it has an address for that.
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

// serveWith answers probes for as long as the process lives: a start may wait for peers, and a stop for a drain.
func (s *serverFlags) serveWith(ctx context.Context, web net.Listener, start func(context.Context) (server, error)) error {
	own, _ := creds.Load(s.certs()) // the server itself says what is wrong with them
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
		to.Gauge("flatdfs_credentials_expiry_timestamp_seconds", "When this server's certificate, or an authority above it, expires.", at.Unix())
		to.Flag("flatdfs_credentials_expiring", "Whether the credentials are so near their end that they should have been renewed.", soon)
	}
	v := buildVersion()
	to.Labels = prometheus.Labels{"version": v.Version, "commit": v.Commit}
	to.Gauge("flatdfs_build_info", "Always 1.", 1)
}
