// Package master runs a FlatDFS master. It keeps the namespace and the places
// of all blocks in memory, and its log in etcd. Of several masters one leads;
// the others follow the log, ready to take over.
package master

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"net"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/flatdfs/flatdfs/internal/creds"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/kube"
	"github.com/flatdfs/flatdfs/internal/metric"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/master/internal/etcdconn"
	"github.com/flatdfs/flatdfs/master/internal/kubewatch"
	"github.com/flatdfs/flatdfs/master/internal/leader"
	"github.com/flatdfs/flatdfs/master/internal/placement"
	"github.com/flatdfs/flatdfs/master/internal/platform"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// Defaults for the zero values of Config.
const (
	DefaultReplicas      = 3
	DefaultGrace         = 5 * time.Minute
	DefaultClientTimeout = time.Minute
	DefaultRepairAfter   = 5 * time.Minute
	DefaultRepairRate    = 200 << 20
)

// Config holds a master's settings. Only Etcd is required.
type Config struct {
	// Etcd lists the members of the etcd cluster. One written as host:port is the built-in
	// etcd, which has TLS if Certs is set. For any other, write https://host:port or http://host:port.
	Etcd []string
	// Certs is a folder with the credentials of the role node. Without it, anybody who can connect may do anything.
	Certs string
	// EtcdCerts is a folder of the same shape, for members written with https. Use another
	// authority than that of Certs, which also vouches for every reader.
	EtcdCerts string
	// EtcdQuota is the --quota-backend-bytes of a stock etcd before 3.6, which does not report it.
	// The default assumes 2 GiB. If etcd does report a quota, the smaller of the two counts.
	EtcdQuota int64
	// HelmRelease, for a master in a pod, names the release whose chunkservers it should watch in Kubernetes.
	HelmRelease string
	// Advertise is the address at which others reach this master. The default is the listener's.
	Advertise string
	// Replicas is how many copies each block gets.
	Replicas int
	// MinReplicas is the fewest copies that a write settles for. The default is a majority of Replicas.
	MinReplicas int
	// Grace is how long the blocks of a removed or replaced file are kept for its open readers.
	Grace time.Duration
	// ClientTimeout is how long a client may be silent before its uncommitted data is dropped.
	ClientTimeout time.Duration
	// RepairAfter is how long a chunkserver may be down before its blocks are copied elsewhere.
	RepairAfter time.Duration
	// RepairRate bounds the bytes per second that repair, draining and balancing copy to one disk.
	RepairRate int64
	// KeepFormat keeps etcd in the format that it has, so that an older release can still take over.
	// Calls that need a newer format are refused. A new cluster starts in format 1.
	KeepFormat bool
	// Metrics, if not nil, gets the master's metrics.
	Metrics prometheus.Registerer
	// Log defaults to slog.Default().
	Log *slog.Logger
}

// Server is a master.
type Server struct {
	etcd       etcdconn.Config
	watch      *kubewatch.Watch // nil outside Kubernetes
	termConfig leader.Config
	scraped    lastStatus
	role       atomic.Pointer[role]
}

// role is what the master is doing at present.
type role struct {
	term       *leader.Term // nil unless it leads
	leader     string
	waitingFor string
}

// New checks the settings and loads the credentials. A setting that cannot work is fs.ErrInvalid.
func New(cfg Config) (*Server, error) {
	policy := placement.Policy{Replicas: cmp.Or(cfg.Replicas, DefaultReplicas)}
	policy.MinReplicas = cmp.Or(cfg.MinReplicas, policy.Replicas/2+1)
	switch {
	case policy.Replicas < 1 || policy.Replicas > wire.MaxReplicas:
		return nil, fserr.New(fs.ErrInvalid,
			"replicas must be between 1 and %d, not %d", wire.MaxReplicas, policy.Replicas)
	case policy.MinReplicas < 1 || policy.MinReplicas > policy.Replicas:
		return nil, fserr.New(fs.ErrInvalid,
			"min-replicas must be between 1 and replicas (%d), not %d", policy.Replicas, policy.MinReplicas)
	case cfg.Grace < 0 || cfg.RepairAfter < 0:
		return nil, fserr.New(fs.ErrInvalid, "neither the grace period nor the wait before repair can be negative")
	case cfg.ClientTimeout != 0 && cfg.ClientTimeout < time.Second, cfg.RepairRate != 0 && cfg.RepairRate < 1<<20:
		return nil, fserr.New(fs.ErrInvalid,
			"the client timeout must be a second or more, and the repair rate be 1 MiB a second or more")
	}
	etcd, err := cfg.etcd()
	if err != nil {
		return nil, err
	}
	s := &Server{etcd: etcd, termConfig: leader.Config{
		Credentials: etcd.Own, Platform: platform.None{}, Metrics: leader.NewMetrics(cfg.Metrics),
		KeepFormat: cfg.KeepFormat, Address: cfg.Advertise, Policy: policy, Grace: cmp.Or(cfg.Grace, DefaultGrace),
		SessionTTL: cmp.Or(cfg.ClientTimeout, DefaultClientTimeout), Log: cmp.Or(cfg.Log, slog.Default()),
		RepairAfter: cmp.Or(cfg.RepairAfter, DefaultRepairAfter), RepairRate: cmp.Or(cfg.RepairRate, DefaultRepairRate),
	}}
	if cfg.HelmRelease != "" {
		api, err := kube.Connect("", "")
		if err != nil {
			return nil, err
		}
		s.watch = kubewatch.New(api, cfg.HelmRelease, s.termConfig.Log)
		s.termConfig.Platform = s.watch
	}
	s.role.Store(&role{waitingFor: "its start"})
	if cfg.Metrics != nil {
		cfg.Metrics.MustRegister(metric.Collector(s.collect))
	}
	return s, nil
}

func (cfg Config) etcd() (c etcdconn.Config, err error) {
	if c.Own, err = creds.LoadNode(cfg.Certs); err != nil {
		return c, err
	}
	if c.Foreign, err = creds.Load(cfg.EtcdCerts); err != nil {
		return c, err
	}
	c.Members, c.QuotaBytes, c.Log = cfg.Etcd, cfg.EtcdQuota, cfg.Log
	if err := c.Check(); err != nil {
		return c, fserr.New(fs.ErrInvalid, "%v", err)
	}
	return c, nil
}

// Serve runs the master until ctx ends, and then returns nil. It waits for etcd
// as long as it takes. Call it once; it closes the listener.
func (s *Server) Serve(ctx context.Context, listener net.Listener) error {
	s.termConfig.Address = cmp.Or(s.termConfig.Address, listener.Addr().String())
	etcd, err := etcdconn.Dial(s.etcd)
	if err != nil {
		return errors.Join(err, listener.Close())
	}
	defer etcd.Close()
	s.termConfig.EtcdSpace, s.termConfig.EtcdSilent = etcd.Space, etcd.Silent

	server := rpc.NewServer(s.termConfig.Credentials)
	wire.RegisterMasterServer(server, service{server: s})
	g, ctx := errgroup.WithContext(ctx)
	g.Go(func() error { return rpc.Serve(server, listener) })
	for _, c := range []*creds.Credentials{s.etcd.Own, s.etcd.Foreign} {
		g.Go(func() error { c.Watch(ctx, s.termConfig.Log); return nil })
	}
	g.Go(func() error { s.attend(ctx); return nil })
	if s.watch != nil {
		g.Go(func() error { s.watch.Run(ctx, func() bool { return s.role.Load().term != nil }); return nil })
	}
	g.Go(func() error {
		defer server.Stop()
		return s.run(ctx, etcd.Client)
	})
	return g.Wait()
}

// Ready reports whether the master has loaded the namespace, and leads or could.
func (s *Server) Ready() bool { return s.role.Load().leader != "" }

// Ping returns soon unless the master hangs. It depends on no other server.
func (s *Server) Ping() {
	if term := s.role.Load().term; term != nil {
		term.Ping()
	}
}
