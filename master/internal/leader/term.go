// Package leader is what a master does while it leads: it serves clients and
// chunkservers from the state in memory, and writes every change to the journal
// before anyone hears of it.
package leader

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/flatdfs/flatdfs/internal/batch"
	"github.com/flatdfs/flatdfs/internal/creds"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/permit"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/internal/wake"
	"github.com/flatdfs/flatdfs/master/internal/etcdconn"
	"github.com/flatdfs/flatdfs/master/internal/journal"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/master/internal/placement"
	"github.com/flatdfs/flatdfs/master/internal/platform"
)

// callBudget bounds the memory of the calls in progress.
const callBudget = 128 << 20

// ErrNotLeader is the answer of a master that may not act.
var ErrNotLeader = status.Error(codes.Unavailable, "this master is not the leader")

var errMustering = status.Error(codes.Unavailable, "the master has just started, and waits for its chunkservers")

// Config holds the settings of a term.
type Config struct {
	Address     string
	Policy      placement.Policy
	Grace       time.Duration
	SessionTTL  time.Duration
	RepairAfter time.Duration
	RepairRate  int64
	EtcdSpace   func() etcdconn.Space
	EtcdSilent  func() []string
	Credentials *creds.Credentials
	Platform    platform.Platform
	Metrics     *Metrics
	Log         *slog.Logger
}

// Lease tells whether no other master can have been elected.
type Lease interface{ Valid() bool }

// Term is one master's time as leader. The state runs ahead of the journal, so
// when the term ends it must be thrown away.
type Term struct {
	cfg                       Config
	lease                     Lease
	journal                   *journal.Writer
	key                       permit.Key
	servers                   rpc.Chunkservers
	logThrottle, pageThrottle *throttle
	etcdFile                  fileGrowth
	compactor                 compactor
	statusTurn                chan struct{}
	budget                    *batch.Budget
	kick                      wake.Signal // wakes the commit loop
	reap                      wake.Signal
	ctx                       context.Context //nolint:containedctx // the term's lifetime, which every call observes
	end                       context.CancelFunc
	durable                   atomic.Uint64 // the last record in etcd

	mu         sync.RWMutex // guards the fields below; never held across I/O
	state      *namespace.State
	disks      map[ident.Disk]*liveDisk
	replaced   map[ident.Disk]bool // by a new disk in the same server, or its volume is gone
	claims     map[claimKey]*claim
	keptAgedAt time.Time
	// afterRestore is set in the term that learns of a restore.
	afterRestore bool
	// listeningSince is when chunkservers could last begin to report here.
	listeningSince time.Time
	// shutDownAt is when the platform last meant all chunkservers to be down.
	shutDownAt time.Time
	mender     mender
	offers     map[offer]ident.Set
	emptySince map[ident.Set]time.Time
	lastSeen   map[ident.Session]time.Time
	// inventoryRound changes when blocks may have been left behind.
	inventoryRound uint64
	nextInventory  time.Time
	standbys       map[string]time.Time // when each was last heard
	rand           *rand.Rand

	waitMu  sync.Mutex
	waiters []waiter
	ended   bool
}

// New begins a term. It acknowledges nothing until Run is called.
func New(ctx context.Context, cfg Config, state *namespace.State, writer *journal.Writer, lease Lease) *Term {
	t := &Term{
		cfg: cfg, lease: lease, journal: writer, state: state, listeningSince: time.Now(), mender: newMender(),
		statusTurn: make(chan struct{}, 1),
		claims:     map[claimKey]*claim{},
		standbys:   map[string]time.Time{},
		replaced:   map[ident.Disk]bool{},
		budget:     batch.NewBudget(callBudget),
		kick:       wake.New(),
		reap:       wake.New(),
		disks:      map[ident.Disk]*liveDisk{},
		offers:     map[offer]ident.Set{},
		emptySince: map[ident.Set]time.Time{},
		lastSeen:   map[ident.Session]time.Time{},
		rand:       rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())),
	}
	t.ctx, t.end = context.WithCancel(ctx)
	t.logThrottle, t.pageThrottle = newThrottle(t.logRoom, logFillTime), newThrottle(t.fileRoom, pageFillTime)
	t.durable.Store(uint64(state.Latest()))
	state.BeginIDRange(now(), rand.Uint64())
	t.afterRestore = state.NoteRestore(writer.RestoredEpoch())
	state.EnsureKey(permit.NewKey())
	t.key, t.servers.Dialer.Credentials = state.Key(), cfg.Credentials
	for set := range state.Sets() {
		if !set.Sealed {
			o := offer{head: set.Disks[0]}
			t.offers[o] = max(t.offers[o], set.ID)
		}
	}
	t.kick.Send()
	t.reap.Send()
	return t
}

// Run serves the term until its context ends or the journal refuses a write.
func (t *Term) Run() error {
	t.cfg.Platform.Announce(notice("LeaderElected", "the master at %s leads", t.cfg.Address))
	var g errgroup.Group
	g.Go(func() error { t.housekeep(); return nil })
	g.Go(func() error { t.reapLoop(); return nil })
	g.Go(func() error { t.mendLoop(); return nil })
	g.Go(func() error { t.handOverLoop(); return nil })
	g.Go(func() error {
		defer t.compactor.running.Wait()
		defer t.end()
		return t.commitLoop()
	})
	defer t.servers.Close()
	defer t.abandonWaiters()
	return g.Wait()
}

// Serving reports whether the term may answer from its memory.
func (t *Term) Serving() bool { return t.ctx.Err() == nil && t.lease.Valid() }

func now() namespace.Time { return namespace.Time(time.Now().UnixNano()) }

// Ping returns once the term's lock was free, which it soon is unless the master hangs.
func (t *Term) Ping() {
	t.mu.RLock()
	defer t.mu.RUnlock()
}
