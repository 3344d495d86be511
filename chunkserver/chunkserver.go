// Package chunkserver runs a FlatDFS chunkserver. It keeps blocks in FlatLFS on
// one or more devices, forwards new ones to their other copies, and reports to
// the master.
package chunkserver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/flatdfs/flatdfs/internal/creds"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/permit"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/internal/wake"
	"github.com/flatdfs/flatdfs/pkg/flatlfs"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// Defaults for the zero values of Config.
const (
	DefaultCacheSize     = 256 << 20
	DefaultScrubRate     = 8 << 20
	DefaultScrubInterval = 7 * 24 * time.Hour
)

// Config holds a chunkserver's settings. Masters and Devices are required.
type Config struct {
	// Masters lists one or more masters, as host:port.
	Masters []string
	// Devices lists block devices or regular files. A blank one is formatted.
	Devices []string
	// CreateSize, if positive, creates a missing device as a sparse file of that many bytes.
	CreateSize int64
	// Grow also enlarges a regular file that is smaller than CreateSize, up to 90 % of its file system.
	Grow bool
	// Advertise is the address at which others reach this server. The default is the listener's.
	Advertise string
	// Certs is a folder with the credentials of the role node. Without it, anybody who can connect may do anything.
	Certs string
	// Name tells this server from the others if its address may change. No two may have the same.
	Name string
	// Node names the machine, if several servers may share one.
	Node string
	// AskBeforeStop has the server go on, after Serve's context has ended, until the master can spare it.
	AskBeforeStop bool
	// Zone names a group of servers that may fail together.
	Zone string
	// CacheSize bounds the bytes of memory for small blocks that were read lately. A negative one turns the cache off.
	CacheSize int64
	// ScrubRate bounds the bytes per second that each disk reads to find damage.
	ScrubRate int64
	// ScrubInterval is the least time from the start of one pass over a disk to the next.
	ScrubInterval time.Duration
	// Metrics, if not nil, gets the server's metrics.
	Metrics prometheus.Registerer
	// Log defaults to slog.Default().
	Log *slog.Logger
}

// Server is a chunkserver.
type Server struct {
	cfg     Config
	own     *creds.Credentials
	disks   map[ident.Disk]*disk
	cache   *cache
	metrics metrics
	masters *rpc.Masters
	peers   rpc.Chunkservers

	ready        atomic.Bool
	key          atomic.Pointer[permit.Key] // nil until a master has accepted the disks
	reporting    sync.Mutex
	orders       orders
	inventoryDue wake.Signal
	inventorying sync.Mutex
}

// disk is a device with the state that the server keeps about it.
type disk struct {
	*flatlfs.Disk
	path        string
	trash       trash
	unaccounted atomic.Int64
	undecided   []uint64 // guarded by Server.inventorying
	damaged     damage
	copying     copying
	meters      diskMeters
}

// New opens the devices, and recovers them after a crash. Serve closes them.
func New(cfg Config) (*Server, error) {
	if len(cfg.Masters) == 0 || len(cfg.Devices) == 0 {
		return nil, errors.New("a chunkserver needs the address of a master and at least one device")
	}
	if cfg.ScrubRate < 0 || cfg.ScrubInterval < 0 {
		return nil, errors.New("the rate and the interval of scrubbing cannot be negative")
	}
	cfg.ScrubRate, cfg.ScrubInterval = cmp.Or(cfg.ScrubRate, DefaultScrubRate), cmp.Or(cfg.ScrubInterval, DefaultScrubInterval)
	cfg.Log = cmp.Or(cfg.Log, slog.Default())
	own, err := creds.LoadNode(cfg.Certs)
	if err != nil {
		return nil, err
	}
	s := &Server{cfg: cfg, own: own, cache: newCache(cmp.Or(cfg.CacheSize, DefaultCacheSize)), disks: map[ident.Disk]*disk{}, inventoryDue: wake.New()}
	s.peers.Dialer.Credentials = own
	s.masters = rpc.NewMasters(s.peers.Dialer, cfg.Masters)
	var broken error
	for _, path := range cfg.Devices {
		switch err := s.open(path); {
		case errors.Is(err, syscall.EIO), errors.Is(err, flatlfs.ErrFailed): // it takes only its own blocks with it
			cfg.Log.Error("a device has failed and is left out", "error", err)
			broken = errors.Join(broken, err)
		case err != nil:
			return nil, errors.Join(err, s.closeDisks())
		}
	}
	if len(s.disks) == 0 {
		return nil, broken
	}
	s.registerMetrics()
	return s, nil
}

func (s *Server) open(path string) error {
	d, err := flatlfs.OpenPath(path, s.cfg.CreateSize)
	if err != nil {
		return err
	}
	id := ident.Disk(d.ID())
	if twin := s.disks[id]; twin != nil {
		return errors.Join(fmt.Errorf("%s is a copy of %s; give only one of them", path, twin.path), d.Close())
	}
	s.disks[id] = &disk{Disk: d, path: path}
	if r := d.Recovery(); r.LostPages > 0 || r.LostLog {
		s.cfg.Log.Error("metadata was damaged beyond mending, and blocks may be lost", "device", path, "pages", r.LostPages, "log", r.LostLog)
	}
	s.cfg.Log.Info("disk is open", "device", path, "disk", id, "formatted", d.Recovery().Formatted, "blocks", d.Stats().Blocks, "io", d.IOMode())
	return nil
}

func (s *Server) closeDisks() (err error) {
	for _, d := range s.disks {
		if closeErr := d.Close(); closeErr != nil {
			err = errors.Join(err, fmt.Errorf("%s: %w", d.path, closeErr))
		}
	}
	return err
}

// Serve runs the chunkserver until ctx ends. It waits for a master as long as it
// takes. Call it once; it closes the listener and the devices.
func (s *Server) Serve(ctx context.Context, listener net.Listener) error {
	s.cfg.Advertise = cmp.Or(s.cfg.Advertise, listener.Addr().String())
	if s.cfg.AskBeforeStop {
		serving, stop := context.WithCancel(context.WithoutCancel(ctx))
		defer stop()
		defer context.AfterFunc(ctx, func() { s.linger(serving, stop) })()
		ctx = serving
	}
	server := rpc.NewServer(s.own)
	wire.RegisterBlocksServer(server, newService(s))
	g, ctx := errgroup.WithContext(ctx)
	g.Go(func() error { return rpc.Serve(server, listener) })
	g.Go(func() error {
		defer server.Stop()
		return s.heartbeatLoop(ctx)
	})
	g.Go(func() error { s.inventoryLoop(ctx); return nil })
	g.Go(func() error { s.own.Watch(ctx, s.cfg.Log); return nil })
	g.Go(func() error { s.trashLoop(ctx); return nil })
	for _, d := range s.disks {
		g.Go(func() error { s.scrubLoop(ctx, d); return nil })
		g.Go(func() error { s.growLoop(ctx, d); return nil })
	}
	err := g.Wait()
	s.peers.Close()
	s.masters.Close()
	return errors.Join(err, s.closeDisks())
}

// Ready reports whether a master has accepted the disks since the start, and one of them works.
func (s *Server) Ready() bool {
	for _, d := range s.disks {
		if d.Err() == nil {
			return s.ready.Load()
		}
	}
	return false
}

// Ping returns soon unless the server hangs. It depends on no other server.
func (s *Server) Ping() { s.report() }
