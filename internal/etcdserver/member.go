package etcdserver

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/client/pkg/v3/transport"
	"go.etcd.io/etcd/client/pkg/v3/types"
	"go.etcd.io/etcd/server/v3/embed"
	"go.etcd.io/etcd/server/v3/etcdserver/api/v3rpc"
	"go.etcd.io/etcd/server/v3/storage/datadir"
	"go.etcd.io/etcd/server/v3/storage/wal"
	"google.golang.org/grpc"
	"google.golang.org/grpc/keepalive"

	"github.com/flatdfs/flatdfs/internal/creds"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/internal/rpc"
)

const (
	handshakeTimeout = 20 * time.Second
	snapshotEntries  = 2000
	// peerPatience is how long a restart waits for a peer that is down or behind. It may never return.
	peerPatience = time.Minute
)

// member is one run of etcd.
type member struct {
	cfg         Config
	etcd        *embed.Etcd
	listener    net.Listener
	clients     *grpc.Server
	authorities string // the CA certificates that etcd loaded at its start, for peers
	log         *etcdLog
	room        *roomKeeper

	// hasTurn and pausing are reported in the member's status; see package notice.
	hasTurn, pausing atomic.Bool
	// handover is read-locked by each write in progress. It is write-locked to hold writes back during a
	// transfer of leadership or a defragmentation.
	handover     sync.RWMutex
	calledAt     atomic.Pointer[time.Time] // when a client last called
	defragmented atomic.Int64              // how many defragmentations have finished
}

func startMember(ctx context.Context, cfg Config) (*member, error) {
	for {
		if err := cfg.awaitRoom(ctx); err != nil {
			return nil, err
		}
		if m, err := startOnce(ctx, cfg); !errors.Is(err, errOutOfRoom) {
			return m, err
		}
		if err := retry.Sleep(ctx, time.Second); err != nil {
			return nil, err
		}
	}
}

func startOnce(ctx context.Context, cfg Config) (_ *member, err error) {
	m := &member{cfg: cfg, log: newEtcdLog(cfg.Log)}
	m.calledAt.Store(new(time.Now()))
	if cfg.Credentials != nil {
		m.authorities = cfg.Credentials.Authorities()
	}
	if m.listener, err = new(net.ListenConfig).Listen(ctx, "tcp", cfg.Listen); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			m.close()
		}
	}()
	c := cfg.embedded(m.log)
	if cfg.hasPeers() && !wal.Exist(datadir.ToWALDir(cfg.Dir)) {
		if err := cfg.joinOrFound(ctx, c); err != nil {
			return nil, err
		}
	}
	if m.etcd, err = embed.StartEtcd(c); err != nil {
		return nil, fmt.Errorf("start etcd: %w", err)
	}
	if err := m.checkScheme(); err != nil {
		return nil, err
	}
	m.room = newRoomKeeper(cfg, m.etcd.Server, m.log)
	if err := m.awaitReady(ctx); err != nil {
		return nil, err
	}
	// Clients are served by our own gRPC server. etcd's listener does not reload the authorities, keeps
	// connections whose certificates have expired, passes TLS through the slower net/http, and waits seconds
	// for open watches when it stops.
	m.clients = v3rpc.Server(m.etcd.Server, nil, m.intercept,
		rpc.Admit(cfg.Credentials, creds.Node), grpc.ConnectionTimeout(handshakeTimeout), grpc.WaitForHandlers(true),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: embed.DefaultGRPCKeepAliveMinTime}))
	go func() { _ = m.clients.Serve(m.listener) }()
	return m, nil
}

// awaitReady waits until the member has joined its cluster. It keeps refilling the reserved space meanwhile,
// since catching up may write a lot.
func (m *member) awaitReady(ctx context.Context) error {
	for {
		select {
		case <-m.etcd.Server.ReadyNotify():
			return nil
		case <-m.etcd.Server.StopNotify():
			return errors.New("etcd stopped while starting")
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(tightInterval):
			if m.room.refill().reserved() < m.cfg.runFloor() {
				return errOutOfRoom
			}
		}
	}
}

func (cfg Config) hasPeers() bool { return len(cfg.Peers) > 1 }

func (cfg Config) url(address string) url.URL {
	if cfg.Credentials != nil {
		return url.URL{Scheme: "https", Host: address}
	}
	return url.URL{Scheme: "http", Host: address}
}

func (cfg Config) embedded(log *etcdLog) *embed.Config {
	c := embed.NewConfig()
	c.Name, c.Dir = "flatdfs", cfg.Dir
	c.ListenClientUrls, c.AdvertiseClientUrls = nil, []url.URL{cfg.url(cfg.Advertise)}
	c.ListenPeerUrls = nil
	if cfg.PeerListen != "" {
		c.ListenPeerUrls = []url.URL{cfg.url(cfg.PeerListen)}
		c.AdvertisePeerUrls = []url.URL{cfg.url(cfg.PeerAdvertise)}
	}
	if own := cfg.Credentials; own != nil {
		c.TlsMinVersion = "TLS1.3"
		c.PeerTLSInfo = transport.TLSInfo{
			TrustedCAFile:       own.Path(creds.AuthorityFile),
			CertFile:            own.Path(creds.CertificateFile),
			KeyFile:             own.Path(creds.KeyFile),
			ClientCertAuth:      true,
			AllowedCNs:          []string{string(creds.Node)},
			ServerName:          creds.ServerName,
			SkipClientSANVerify: true,
		}
	}
	c.InitialCluster = c.InitialClusterFromName(c.Name)
	if cfg.hasPeers() {
		c.Name, c.InitialCluster = cfg.PeerAdvertise, cfg.initialCluster(cfg.Peers)
	}
	c.QuotaBackendBytes = cfg.QuotaBytes
	// Writes wait for each step of a compaction, and the default of 1,000 pages takes a tenth of a second.
	c.CompactionBatchLimit, c.CompactionSleepInterval = 200, 5*time.Millisecond
	// Records are large, and etcd keeps this many of them in memory.
	c.SnapshotCount, c.SnapshotCatchUpEntries = snapshotEntries, 1000
	c.MaxWalFiles = 0 // see walFolder.purge
	// Keep the election timeout short, because a lone member waits for a whole one when it starts.
	c.TickMs, c.ElectionMs = 50, 500
	// By default etcd warns of a tenth of a second, which a busy and healthy one often takes.
	c.WarningApplyDuration, c.WarningUnaryRequestDuration = 2*time.Second, 2*time.Second
	c.ZapLoggerBuilder = embed.NewZapLoggerBuilder(log.zap())
	return c
}

// checkScheme fails if TLS was turned on or off since the cluster was founded. Members store their peers'
// URLs with the scheme, so they would wait for each other for ever.
func (m *member) checkScheme() error {
	members := m.etcd.Server.Cluster().Members()
	for _, peer := range members {
		if len(members) > 1 && !strings.HasPrefix(peer.PeerURLs[0], m.cfg.url("").Scheme+"://") {
			return fmt.Errorf("the members in %s know each other as %s, so --certs cannot be added or taken away; "+
				"start them as before, run flatdfs backup, and restore that into new members",
				m.cfg.Dir, peer.PeerURLs[0])
		}
	}
	return nil
}

var errNewAuthorities = errors.New("the authorities have changed")

func (m *member) id() types.ID { return m.etcd.Server.MemberID() }

// serve ends with errNewAuthorities, errSegmentsStopped or errOutOfRoom when the member must be started anew.
func (m *member) serve(ctx context.Context) (err error) {
	defer m.close()
	var work sync.WaitGroup
	defer work.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	wanted, ended := make(chan error, 1), make(chan error, 2)
	restart := func(reason error) {
		select {
		case wanted <- reason:
		default:
		}
	}
	work.Go(func() { m.defragLoop(ctx) })
	work.Go(func() { m.room.makeRoom(ctx) })
	work.Go(func() { ended <- m.room.run(ctx, restart) })
	work.Go(func() { m.watchAuthorities(ctx, restart) })
	work.Go(func() { ended <- m.awaitRestart(ctx, wanted) })
	select {
	case err = <-ended:
	case err = <-m.etcd.Err():
	case <-m.etcd.Server.StopNotify():
		err = errors.New("etcd has stopped")
	}
	return err
}

// watchAuthorities asks for a restart when the trusted authorities have changed. For connections to peers,
// etcd reloads its own certificate but not the authorities.
func (m *member) watchAuthorities(ctx context.Context, restart func(error)) {
	if m.cfg.Credentials == nil || m.cfg.PeerListen == "" {
		return
	}
	for retry.Sleep(ctx, time.Second) == nil {
		if m.cfg.Credentials.Authorities() != m.authorities && m.cfg.Credentials.IsWhole() {
			restart(errNewAuthorities)
		}
	}
}

// awaitRestart waits until a restart is wanted and it is this member's turn to pause, and returns the reason.
// It returns nil when ctx ends. It does not call endTurn: the turn ends with the member, and peers do not
// pause while one is down.
func (m *member) awaitRestart(ctx context.Context, wanted <-chan error) error {
	select {
	case <-ctx.Done():
		return nil
	case reason := <-wanted:
		if m.awaitTurn(ctx, func(waited time.Duration) bool { return waited > peerPatience }) != nil {
			return nil
		}
		return reason
	}
}

func (m *member) close() {
	m.log.closed.Store(true)
	if m.etcd != nil {
		_ = m.etcd.Server.TryTransferLeadershipOnShutdown() // or else the others hold an election
		defer newWALFolder(m.cfg.Dir).holdNext()
		defer m.etcd.Close()
	}
	if m.clients != nil {
		m.clients.Stop()
	}
	_ = m.listener.Close()
}
