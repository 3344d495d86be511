// Package leader is what a master does while it leads. It answers calls from the state in
// memory, and commits every change to the journal before anyone hears of it.
//
// The decisions are made elsewhere: by the namespace, and by the state machines in the packages beside
// this one. A cluster holds them all under one lock. This package feeds them what happens, and
// does the I/O that they ask for. Nothing here logs, waits or calls another server while it holds that lock.
package leader

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/flatdfs/flatdfs/internal/batch"
	"github.com/flatdfs/flatdfs/internal/creds"
	"github.com/flatdfs/flatdfs/internal/permit"
	"github.com/flatdfs/flatdfs/internal/wake"
	"github.com/flatdfs/flatdfs/master/internal/etcdconn"
	"github.com/flatdfs/flatdfs/master/internal/etcdroom"
	"github.com/flatdfs/flatdfs/master/internal/events"
	"github.com/flatdfs/flatdfs/master/internal/journal"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/master/internal/placement"
	"github.com/flatdfs/flatdfs/master/internal/platform"
)

// callBudget bounds the memory of the calls in progress.
const callBudget = 128 << 20

// ErrNotLeader is the answer of a master that may not act.
var ErrNotLeader = status.Error(codes.Unavailable, "this master is not the leader")

var errSafeMode = status.Error(codes.Unavailable, "the master has just started, and waits for its chunkservers")

// Config holds the settings of a term.
type Config struct {
	Address     string
	Policy      placement.Policy
	Grace       time.Duration
	SessionTTL  time.Duration
	RepairAfter time.Duration
	RepairRate  int64
	// KeepFormat keeps the namespace in the format that it has, so that an older release can still take over.
	KeepFormat  bool
	EtcdSpace   func() etcdconn.Space
	EtcdSilent  func() []string
	Credentials *creds.Credentials
	Platform    platform.Platform
	Metrics     *Metrics
	Log         *slog.Logger
}

// Lease tells whether it is certain that no other master has been elected. See package election.
type Lease interface{ Valid() bool }

// Term is one master's time as leader. Its state runs ahead of the journal, so
// when the term ends the state must be thrown away.
type Term struct {
	cfg   Config
	ctx   context.Context //nolint:containedctx // the term's lifetime, which every call observes
	end   context.CancelFunc
	lease Lease

	cluster   *cluster
	committer *committer
	room      *etcdroom.Guard
	orders    *orderSender

	budget     *batch.Budget
	standbys   standbys
	statusTurn chan struct{}
}

// New begins a term. It acknowledges nothing until Run is called.
func New(ctx context.Context, cfg Config, state *namespace.State, writer *journal.Writer, lease Lease) *Term {
	durable := state.Latest()
	isNew := state.Cluster() == 0
	if state.BeginIDRange(now(), rand.Uint64()); isNew && !cfg.KeepFormat {
		state.Upgrade(now())
	}
	afterRestore := state.NoteRestore(writer.RestoredEpoch())
	state.EnsureKey(permit.NewKey())

	t := &Term{
		cfg: cfg, lease: lease, cluster: newCluster(cfg, state, afterRestore),
		budget: batch.NewBudget(callBudget), statusTurn: make(chan struct{}, 1),
	}
	t.ctx, t.end = context.WithCancel(ctx)
	t.room = etcdroom.New(t.ctx, cfg.EtcdSpace, writer, cfg.Log)
	t.committer = &committer{
		cluster: t.cluster, journal: writer, room: t.room, metrics: cfg.Metrics, serving: t.Serving,
		kick: wake.New(), reap: wake.New(),
	}
	t.committer.durable.Store(uint64(durable))
	t.orders = &orderSender{cluster: t.cluster, serving: t.Serving, rate: cfg.RepairRate}
	t.orders.servers.Dialer.Credentials = cfg.Credentials
	t.committer.kick.Send()
	return t
}

// Run serves the term until its context ends or the journal refuses a write.
func (t *Term) Run() error {
	t.cfg.Platform.Announce(events.Notice("LeaderElected", "the master at %s leads", t.cfg.Address))
	var g errgroup.Group
	// Each background job has a file of its own, and returns when the term ends.
	for _, job := range []func(){t.tickLoop, t.reapLoop, t.repairLoop, t.handOverLoop} {
		g.Go(func() error { job(); return nil })
	}
	g.Go(func() error {
		defer t.room.Wait()
		defer t.end()
		return t.committer.run(t.ctx)
	})
	defer t.orders.servers.Close()
	defer t.committer.abandonWaiters()
	return g.Wait()
}

// Serving reports whether the term may answer from its memory.
func (t *Term) Serving() bool { return t.ctx.Err() == nil && t.lease.Valid() }

// Ping returns once the cluster's lock was free, which it soon is unless the master hangs.
func (t *Term) Ping() { t.cluster.read(func() {}) }

func now() namespace.Time { return namespace.Time(time.Now().UnixNano()) }
