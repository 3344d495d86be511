package etcdserver

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/url"
	"strings"
	"sync"
	"time"

	"go.etcd.io/etcd/client/pkg/v3/transport"
	"go.etcd.io/etcd/server/v3/embed"
	"go.etcd.io/etcd/server/v3/etcdserver/api/v3rpc"
	"go.etcd.io/etcd/server/v3/storage/datadir"
	"go.etcd.io/etcd/server/v3/storage/wal"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/keepalive"

	"github.com/flatdfs/flatdfs/internal/creds"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/internal/rpc"
)

const handshakeTimeout = 20 * time.Second

// member is one run of etcd.
type member struct {
	cfg          Config
	etcd         *embed.Etcd
	listener     net.Listener
	clients      *grpc.Server
	authorities  string // that it trusts in peers
	beginClosing context.CancelFunc
}

func startMember(ctx context.Context, cfg Config) (_ *member, err error) {
	m := &member{cfg: cfg}
	if cfg.Credentials != nil {
		m.authorities = cfg.Credentials.Authorities()
	}
	if m.listener, err = new(net.ListenConfig).Listen(ctx, "tcp", cfg.Listen); err != nil {
		return nil, err
	}
	var closing context.Context
	closing, m.beginClosing = context.WithCancel(context.Background())
	defer func() {
		if err != nil {
			m.close()
		}
	}()
	c := cfg.embedded(closing)
	if len(cfg.Peers) > 1 && !wal.Exist(datadir.ToWALDir(cfg.Dir)) {
		if err := cfg.enlist(ctx, c); err != nil {
			return nil, err
		}
	}
	if m.etcd, err = embed.StartEtcd(c); err != nil {
		return nil, fmt.Errorf("start etcd: %w", err)
	}
	if err := m.checkScheme(); err != nil {
		return nil, err
	}
	select {
	case <-m.etcd.Server.ReadyNotify():
	case <-m.etcd.Server.StopNotify():
		return nil, errors.New("etcd stopped while starting")
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	// etcd's own listener would neither reload authorities nor end the connections of expired
	// certificates, passes TLS through the slower net/http, and waits seconds for watches when it stops.
	m.clients = v3rpc.Server(m.etcd.Server, nil, nil, rpc.Admit(cfg.Credentials, creds.Node), grpc.ConnectionTimeout(handshakeTimeout),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: embed.DefaultGRPCKeepAliveMinTime}))
	go func() { _ = m.clients.Serve(m.listener) }()
	return m, nil
}

func (cfg Config) url(address string) url.URL {
	if cfg.Credentials != nil {
		return url.URL{Scheme: "https", Host: address}
	}
	return url.URL{Scheme: "http", Host: address}
}

func (cfg Config) embedded(closing context.Context) *embed.Config {
	c := embed.NewConfig()
	c.Name, c.Dir = "flatdfs", cfg.Dir
	c.ListenClientUrls, c.AdvertiseClientUrls = nil, []url.URL{cfg.url(cfg.Advertise)}
	c.ListenPeerUrls = nil
	if cfg.PeerListen != "" {
		c.ListenPeerUrls, c.AdvertisePeerUrls = []url.URL{cfg.url(cfg.PeerListen)}, []url.URL{cfg.url(cfg.PeerAdvertise)}
	}
	if own := cfg.Credentials; own != nil {
		c.TlsMinVersion = "TLS1.3"
		c.PeerTLSInfo = transport.TLSInfo{
			TrustedCAFile: own.Path(creds.AuthorityFile), CertFile: own.Path(creds.CertificateFile), KeyFile: own.Path(creds.KeyFile),
			ClientCertAuth: true, AllowedCNs: []string{string(creds.Node)}, ServerName: creds.ServerName, SkipClientSANVerify: true,
		}
	}
	c.InitialCluster = c.InitialClusterFromName(c.Name)
	if len(cfg.Peers) > 1 {
		c.Name, c.InitialCluster = cfg.PeerAdvertise, cfg.initialCluster(cfg.Peers)
	}
	c.QuotaBackendBytes = cfg.QuotaBytes
	// Writes wait for each step of a compaction, and the default of 1,000 pages takes a tenth of a second.
	c.CompactionBatchLimit, c.CompactionSleepInterval = 200, 5*time.Millisecond
	// Records are large, and etcd keeps this many of them in memory.
	c.SnapshotCount, c.SnapshotCatchUpEntries = 2000, 1000
	// A lone member waits out an election timeout when it starts.
	c.TickMs, c.ElectionMs = 50, 500
	c.ZapLoggerBuilder = embed.NewZapLoggerBuilder(zap.New(errorLog{log: cfg.Log, closing: closing.Err}))
	return c
}

// checkScheme refuses what would wait for ever: members remember whether their peers have TLS.
func (m *member) checkScheme() error {
	members := m.etcd.Server.Cluster().Members()
	for _, peer := range members {
		if len(members) > 1 && !strings.HasPrefix(peer.PeerURLs[0], m.cfg.url("").Scheme+"://") {
			return fmt.Errorf("the members in %s know each other as %s, so --certs cannot be added or taken away; "+
				"start them as before, run flatdfs backup, and restore that into new members", m.cfg.Dir, peer.PeerURLs[0])
		}
	}
	return nil
}

var errNewAuthorities = errors.New("the authorities have changed")

// serve ends with errNewAuthorities when the member must be started anew: towards peers, etcd reloads only its own certificate.
func (m *member) serve(ctx context.Context) (err error) {
	defer m.close()
	var work sync.WaitGroup
	defer work.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	work.Go(func() { m.defragLoop(ctx) })
	changed := make(chan struct{})
	if m.cfg.Credentials != nil && m.cfg.PeerListen != "" {
		work.Go(func() {
			// Chance keeps the members from pausing together.
			for retry.Sleep(ctx, rand.N(5*time.Second)) == nil {
				if m.cfg.Credentials.Authorities() != m.authorities && m.cfg.Credentials.IsWhole() {
					close(changed)
					return
				}
			}
		})
	}
	select {
	case <-ctx.Done():
	case <-changed:
		err = errNewAuthorities
	case err = <-m.etcd.Err():
	case <-m.etcd.Server.StopNotify():
		err = errors.New("etcd has stopped")
	}
	return err
}

func (m *member) close() {
	m.beginClosing()
	if m.etcd != nil {
		_ = m.etcd.Server.TryTransferLeadershipOnShutdown() // or else the others hold an election
		defer m.etcd.Close()
	}
	if m.clients != nil {
		m.clients.Stop()
	}
	_ = m.listener.Close()
}
