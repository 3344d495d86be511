// Package etcdserver runs the etcd that is built into the binary.
package etcdserver

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"sync/atomic"

	"go.etcd.io/etcd/client/pkg/v3/fileutil"
	"go.etcd.io/etcd/server/v3/embed"
	"go.uber.org/zap"
)

// quotaBytes is the most that etcd recommends.
const quotaBytes = 8 << 30

// Config holds the settings of a member.
type Config struct {
	Dir    string
	Listen string
	// PeerListen is empty for a member that will never have peers.
	PeerListen string
	Log        *slog.Logger
}

// Server is a running member.
type Server struct {
	etcd    *embed.Etcd
	lock    *fileutil.LockedFile
	closing *atomic.Bool
}

// Start returns once the member serves clients.
func Start(ctx context.Context, cfg Config) (*Server, error) {
	if err := os.MkdirAll(cfg.Dir, 0o700); err != nil {
		return nil, err
	}
	// etcd itself would wait for ever, and in silence, for a folder that is in use.
	lock, err := fileutil.TryLockFile(filepath.Join(cfg.Dir, "lock"), os.O_WRONLY|os.O_CREATE, 0o600)
	if errors.Is(err, fileutil.ErrLocked) {
		return nil, fmt.Errorf("%s is in use by another process; stop that one, or choose another folder", cfg.Dir)
	}
	if err != nil {
		return nil, err
	}
	closing := new(atomic.Bool)
	etcd, err := embed.StartEtcd(cfg.embedded(closing))
	if err != nil {
		return nil, errors.Join(fmt.Errorf("start etcd: %w", err), lock.Close())
	}
	s := &Server{etcd, lock, closing}
	select {
	case <-etcd.Server.ReadyNotify():
		return s, nil
	case <-etcd.Server.StopNotify():
		err = errors.New("etcd stopped while starting")
	case <-ctx.Done():
		err = ctx.Err()
	}
	s.close()
	return nil, err
}

func (cfg Config) embedded(closing *atomic.Bool) *embed.Config {
	c := embed.NewConfig()
	c.Name, c.Dir = "flatdfs", cfg.Dir
	c.ListenClientUrls = []url.URL{{Scheme: "http", Host: cfg.Listen}}
	c.AdvertiseClientUrls = c.ListenClientUrls
	c.ListenPeerUrls = nil
	if cfg.PeerListen != "" {
		c.ListenPeerUrls = []url.URL{{Scheme: "http", Host: cfg.PeerListen}}
		c.AdvertisePeerUrls = c.ListenPeerUrls
	}
	c.InitialCluster = c.InitialClusterFromName(c.Name)
	c.QuotaBackendBytes = quotaBytes
	c.EnableGRPCGateway = false
	// Records are large, and etcd keeps this many of them in memory.
	c.SnapshotCount, c.SnapshotCatchUpEntries = 2000, 1000
	// A lone member waits out an election timeout when it starts.
	c.TickMs, c.ElectionMs = 50, 500
	c.ZapLoggerBuilder = embed.NewZapLoggerBuilder(zap.New(errorLog{log: cfg.Log, closing: closing}))
	return c
}

// Address returns where clients reach the member.
func (s *Server) Address() string { return s.etcd.Clients[0].Addr().String() }

// Serve waits until ctx ends or the member fails, and stops it.
func (s *Server) Serve(ctx context.Context) (err error) {
	defer s.close()
	select {
	case <-ctx.Done():
	case err = <-s.etcd.Err():
	case <-s.etcd.Server.StopNotify():
		err = errors.New("etcd has stopped")
	}
	return err
}

func (s *Server) close() {
	s.closing.Store(true)
	s.etcd.Close()
	_ = s.lock.Close()
}
