// Package etcdserver runs the etcd that is built into the binary.
package etcdserver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"sync"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"go.etcd.io/etcd/client/pkg/v3/fileutil"
	"go.etcd.io/etcd/server/v3/embed"
	"go.etcd.io/etcd/server/v3/storage/datadir"
	"go.etcd.io/etcd/server/v3/storage/wal"
	"go.uber.org/zap"
	"google.golang.org/grpc"
)

// DefaultQuota is the most that etcd recommends.
const DefaultQuota = 8 << 30

// Config holds the settings of a member.
type Config struct {
	Dir    string
	Listen string
	// PeerListen is empty for a member that will never have peers.
	PeerListen string
	// Advertise and PeerAdvertise default to the addresses listened on.
	Advertise, PeerAdvertise string
	// Peers lists the PeerAdvertise of every member, this one included. It is empty for a lone member.
	Peers      []string
	QuotaBytes int64
	Log        *slog.Logger
}

// Server is a running member.
type Server struct {
	etcd         *embed.Etcd
	lock         *fileutil.LockedFile
	beginClosing context.CancelFunc
	cfg          Config
}

// Start returns once the member serves clients.
func Start(ctx context.Context, cfg Config) (_ *Server, err error) {
	cfg.Advertise, cfg.PeerAdvertise = cmp.Or(cfg.Advertise, cfg.Listen), cmp.Or(cfg.PeerAdvertise, cfg.PeerListen)
	cfg.QuotaBytes = cmp.Or(cfg.QuotaBytes, DefaultQuota)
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
	closing, beginClosing := context.WithCancel(context.Background())
	defer func() {
		if err != nil {
			beginClosing()
		}
	}()
	c := cfg.embedded(closing)
	if len(cfg.Peers) > 1 && !wal.Exist(datadir.ToWALDir(cfg.Dir)) {
		if err := cfg.enlist(ctx, c); err != nil {
			return nil, errors.Join(err, lock.Close())
		}
	}
	etcd, err := embed.StartEtcd(c)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("start etcd: %w", err), lock.Close())
	}
	s := &Server{etcd, lock, beginClosing, cfg}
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

func (cfg Config) embedded(closing context.Context) *embed.Config {
	c := embed.NewConfig()
	c.Name, c.Dir = "flatdfs", cfg.Dir
	c.ListenClientUrls = []url.URL{{Scheme: "http", Host: cfg.Listen}}
	c.AdvertiseClientUrls = []url.URL{{Scheme: "http", Host: cfg.Advertise}}
	c.ListenPeerUrls = nil
	if cfg.PeerListen != "" {
		c.ListenPeerUrls = []url.URL{{Scheme: "http", Host: cfg.PeerListen}}
		c.AdvertisePeerUrls = []url.URL{{Scheme: "http", Host: cfg.PeerAdvertise}}
	}
	c.InitialCluster = c.InitialClusterFromName(c.Name)
	if len(cfg.Peers) > 1 {
		c.Name, c.InitialCluster = cfg.PeerAdvertise, initialCluster(cfg.Peers)
	}
	c.QuotaBackendBytes = cfg.QuotaBytes
	c.EnableGRPCGateway = false
	c.GRPCAdditionalServerOptions = []grpc.ServerOption{grpc.ChainStreamInterceptor(endStreams(closing))}
	// Records are large, and etcd keeps this many of them in memory.
	c.SnapshotCount, c.SnapshotCatchUpEntries = 2000, 1000
	// A lone member waits out an election timeout when it starts.
	c.TickMs, c.ElectionMs = 50, 500
	c.ZapLoggerBuilder = embed.NewZapLoggerBuilder(zap.New(errorLog{log: cfg.Log, closing: closing.Err}))
	return c
}

// endStreams ends watches when the member stops, which would otherwise wait seconds for them.
func endStreams(closing context.Context) grpc.StreamServerInterceptor {
	return func(service any, stream grpc.ServerStream, _ *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
		ctx, cancel := context.WithCancel(stream.Context())
		defer cancel()
		defer context.AfterFunc(closing, cancel)()
		err := handle(service, streamWith{stream, func() context.Context { return ctx }})
		if closing.Err() != nil {
			return rpctypes.ErrGRPCStopped // which tells the client to go on at another member
		}
		return err
	}
}

type streamWith struct {
	grpc.ServerStream
	context func() context.Context
}

func (s streamWith) Context() context.Context { return s.context() }

// Address returns where clients reach the member.
func (s *Server) Address() string { return s.etcd.Clients[0].Addr().String() }

// Ready reports whether the member knows a leader.
func (s *Server) Ready() bool { return s.etcd.Server.Leader() != 0 }

// Serve waits until ctx ends or the member fails, and stops it.
func (s *Server) Serve(ctx context.Context) (err error) {
	defer s.close()
	var defrag sync.WaitGroup
	defer defrag.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defrag.Go(func() { s.defragLoop(ctx, s.cfg) })
	select {
	case <-ctx.Done():
	case err = <-s.etcd.Err():
	case <-s.etcd.Server.StopNotify():
		err = errors.New("etcd has stopped")
	}
	return err
}

func (s *Server) close() {
	s.beginClosing()
	_ = s.etcd.Server.TryTransferLeadershipOnShutdown() // or else the others hold an election
	s.etcd.Close()
	_ = s.lock.Close()
}
