// Package chunkserver runs a FlatDFS chunkserver. It keeps blocks in FlatLFS on
// one or more devices, forwards new ones to their other copies, and reports to
// the master.
package chunkserver

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/flatdfs/flatdfs/internal/creds"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/permit"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/internal/wake"
)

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
	wipeName     string                      // this server's name in the value of Config.Wipe
	refused      atomic.Bool                 // the master has refused a disk, whose ID another server may hold
	keys         atomic.Pointer[permit.Ring] // nil until a master has accepted the disks
	reporting    sync.Mutex                  // held during a heartbeat, and during a request to depart
	leader       leaderState
	inventoryDue wake.Signal
	inventorying sync.Mutex // held while blocks are listed to the leader
}

// New opens the devices, and recovers them after a crash. Serve closes them.
func New(cfg Config) (*Server, error) {
	if len(cfg.Masters) == 0 || len(cfg.Devices) == 0 {
		return nil, errors.New("a chunkserver needs the address of a master and at least one device")
	}
	if cfg.ScrubRate < 0 || cfg.ScrubInterval < 0 {
		return nil, errors.New("the rate and the interval of scrubbing cannot be negative")
	}
	cfg.ScrubRate = cmp.Or(cfg.ScrubRate, DefaultScrubRate)
	cfg.ScrubInterval = cmp.Or(cfg.ScrubInterval, DefaultScrubInterval)
	cfg.Log = cmp.Or(cfg.Log, slog.Default())
	own, err := creds.LoadNode(cfg.Certs)
	if err != nil {
		return nil, err
	}
	s := &Server{
		cfg:          cfg,
		wipeName:     cmp.Or(cfg.Name, cfg.Advertise),
		own:          own,
		cache:        newCache(cmp.Or(cfg.CacheSize, DefaultCacheSize)),
		disks:        map[ident.Disk]*disk{},
		inventoryDue: wake.New(),
	}
	s.peers.Dialer.Credentials = own
	s.masters = rpc.NewMasters(s.peers.Dialer, cfg.Masters)
	if err := s.openDisks(); err != nil {
		return nil, err
	}
	for _, d := range s.disks {
		d.findNewest()
	}
	s.registerMetrics()
	return s, nil
}

// Serve runs the chunkserver until ctx ends. If no master answers, it keeps trying without limit. Call it only once: it
// closes the listener and the devices.
func (s *Server) Serve(ctx context.Context, listener net.Listener) error {
	s.cfg.Advertise = cmp.Or(s.cfg.Advertise, listener.Addr().String())
	if s.cfg.AskBeforeStop {
		serving, stop := context.WithCancel(context.WithoutCancel(ctx))
		defer stop()
		defer context.AfterFunc(ctx, func() { s.serveUntilReleased(serving, stop) })()
		ctx = serving
	}
	server := rpc.NewBlockServer(s.own, newService(s))
	g, ctx := errgroup.WithContext(ctx)
	g.Go(func() error { return server.Serve(listener) })
	g.Go(func() error {
		defer server.Stop()
		return s.heartbeatLoop(ctx)
	})
	g.Go(func() error { s.inventoryLoop(ctx); return nil })
	g.Go(func() error { s.own.Watch(ctx, s.cfg.Log); return nil })
	g.Go(func() error { s.deleteLoop(ctx); return nil })
	for _, d := range s.disks {
		g.Go(func() error { s.scrubLoop(ctx, d); return nil })
		g.Go(func() error { s.growLoop(ctx, d); return nil })
		g.Go(func() error { s.upgradeLoop(ctx, d); return nil })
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

// Ping is a liveness check: it returns quickly unless the server hangs. It depends on no other server.
func (s *Server) Ping() { s.report() }
