// Package localcluster runs a whole FlatDFS cluster inside one process, on
// loopback: etcd, a master, and chunkservers on sparse files. It is the real
// thing, needs no root, and is meant for tests and development.
package localcluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/flatdfs/flatdfs/chunkserver"
	"github.com/flatdfs/flatdfs/internal/creds"
	"github.com/flatdfs/flatdfs/internal/etcdserver"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/master"
	"github.com/flatdfs/flatdfs/pkg/flatlfs"
)

// Defaults for the zero values of Config.
const (
	DefaultChunkservers = 3
	DefaultDiskSize     = 16 << 30
)

const (
	anyPort         = "127.0.0.1:0"
	maxChunkservers = 64
)

// Config holds a cluster's settings. Only Dir is required.
type Config struct {
	// Dir holds all data. A cluster started on it again has all its files.
	Dir string
	// Listen is the master's address. The default is a free port on loopback.
	Listen string
	// Certs is a folder with the credentials of the role node. With it, every connection has mutual TLS.
	Certs string
	// Chunkservers is how many to run, each with one disk. If Dir holds more disks, they all run.
	Chunkservers int
	// Replicas is how many copies each block gets. The default is 3, or the number of chunkservers if that is less.
	Replicas int
	// DiskSize is the size in bytes of each new disk. Only what is written takes space.
	DiskSize int64
	// Grace is how long removed data is kept for open readers; see master.Config.
	Grace time.Duration
	// Metrics, if not nil, gets the metrics of all servers, those of chunkservers with the label server.
	Metrics prometheus.Registerer
	// Log gets the servers' messages. The default drops them.
	Log *slog.Logger
}

// Cluster is a running cluster.
type Cluster struct {
	address      string
	chunkservers int
	replicas     int

	stops   []func() // in the order of starting
	closing sync.Once
	failed  chan struct{}
	mu      sync.Mutex
	err     error
}

// Start returns once the cluster takes writes. The context bounds only the start.
func Start(ctx context.Context, cfg Config) (*Cluster, error) {
	cfg.Chunkservers = cmp.Or(cfg.Chunkservers, DefaultChunkservers)
	switch {
	case cfg.Dir == "":
		return nil, errors.New("a local cluster needs a folder for its data")
	case cfg.Chunkservers < 1 || cfg.Chunkservers > maxChunkservers:
		return nil, fmt.Errorf("chunkservers must be between 1 and %d, not %d", maxChunkservers, cfg.Chunkservers)
	}
	// Leaving a disk out would make its files unreadable.
	for ; exists(cfg.disk(cfg.Chunkservers)); cfg.Chunkservers++ {
	}
	cfg.Replicas = cmp.Or(cfg.Replicas, min(master.DefaultReplicas, cfg.Chunkservers))
	if cfg.Replicas > cfg.Chunkservers {
		return nil, fmt.Errorf("%d replicas need as many chunkservers, not %d", cfg.Replicas, cfg.Chunkservers)
	}
	cfg.Log = cmp.Or(cfg.Log, slog.New(slog.DiscardHandler))
	c := &Cluster{chunkservers: cfg.Chunkservers, replicas: cfg.Replicas, failed: make(chan struct{})}
	if err := c.start(ctx, cfg); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

func (cfg Config) disk(i int) string { return filepath.Join(cfg.Dir, fmt.Sprintf("disk-%d.img", i+1)) }

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

func (c *Cluster) start(ctx context.Context, cfg Config) error {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", cmp.Or(cfg.Listen, anyPort))
	if err != nil {
		return err
	}
	c.address = listener.Addr().String()
	if err := c.startMaster(ctx, cfg, listener); err != nil {
		return errors.Join(err, listener.Close())
	}
	servers := make([]*chunkserver.Server, cfg.Chunkservers)
	for i := range servers {
		servers[i], err = c.startChunkserver(ctx, cfg, i)
		if errors.Is(err, flatlfs.ErrNoSpace) && os.Remove(cfg.ballast()) == nil {
			servers[i], err = c.startChunkserver(ctx, cfg, i)
		}
		if err != nil {
			return err
		}
	}
	cfg.fillBallast()
	for _, s := range servers {
		for !s.Ready() {
			select {
			case <-c.failed:
				return errors.New("a server stopped while starting")
			default:
			}
			if err := retry.Sleep(ctx, 5*time.Millisecond); err != nil {
				return err
			}
		}
	}
	return nil
}

func (c *Cluster) startMaster(ctx context.Context, cfg Config, listener net.Listener) error {
	own, err := creds.LoadNode(cfg.Certs)
	if err != nil {
		return err
	}
	etcd, err := etcdserver.Start(ctx, etcdserver.Config{
		Dir: filepath.Join(cfg.Dir, "etcd"), Listen: anyPort, Credentials: own, Log: cfg.Log,
	})
	if err != nil {
		return err
	}
	c.run(etcd.Serve)
	m, err := master.New(master.Config{
		Etcd: []string{etcd.Address()}, Certs: cfg.Certs, Replicas: cfg.Replicas,
		Grace: cfg.Grace, Metrics: cfg.Metrics, Log: cfg.Log,
	})
	if err != nil {
		return err
	}
	c.run(func(ctx context.Context) error { return m.Serve(ctx, listener) })
	return nil
}

func (c *Cluster) startChunkserver(ctx context.Context, cfg Config, i int) (*chunkserver.Server, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", anyPort)
	if err != nil {
		return nil, err
	}
	name, metrics := fmt.Sprint("chunkserver-", i+1), cfg.Metrics
	if metrics != nil {
		metrics = prometheus.WrapRegistererWith(prometheus.Labels{"server": name}, metrics)
	}
	s, err := chunkserver.New(chunkserver.Config{
		Masters: []string{c.address}, Devices: []string{cfg.disk(i)}, CreateSize: cmp.Or(cfg.DiskSize, DefaultDiskSize),
		Certs: cfg.Certs, Name: name, Metrics: metrics, Log: cfg.Log,
	})
	if err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	c.run(func(ctx context.Context) error { return s.Serve(ctx, listener) })
	return s, nil
}

func (c *Cluster) run(serve func(context.Context) error) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	c.stops = append(c.stops, func() {
		cancel()
		<-done
	})
	go func() {
		defer close(done)
		if err := serve(ctx); err != nil {
			c.mu.Lock()
			defer c.mu.Unlock()
			if c.err == nil {
				c.err = err
				close(c.failed)
			}
		}
	}()
}

// Address returns the master's address, for client.Dial.
func (c *Cluster) Address() string { return c.address }

// Chunkservers returns how many chunkservers run.
func (c *Cluster) Chunkservers() int { return c.chunkservers }

// Replicas returns how many copies each new block gets.
func (c *Cluster) Replicas() int { return c.replicas }

// Failed is closed if a server stops with an error, which Close then returns.
func (c *Cluster) Failed() <-chan struct{} { return c.failed }

// Close stops all servers. The data stays in Dir.
func (c *Cluster) Close() error {
	c.closing.Do(func() {
		for i := len(c.stops) - 1; i >= 0; i-- {
			c.stops[i]()
		}
	})
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.err
}
