package mount

import (
	"container/list"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/flatdfs/flatdfs/internal/blockio"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/metaclient"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/internal/wake"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	// leaseMargin is taken off each lease, for clocks that run at different rates and for replies on their way.
	leaseMargin = 500 * time.Millisecond
	// reconnectPause is short, since a new leader holds up everybody until the mount has made its claims.
	reconnectPause = 25 * time.Millisecond
)

// tenure is one period in which the mount holds leases and locks, with all that rests on them.
type tenure struct {
	session *blockio.Session
	number  ident.Tenure
	ctx     context.Context //nolint:containedctx // ends the tenure's calls and loops
	cancel  context.CancelFunc
	// validUntil is when the leases run out. They may be renewed later, if nobody has wanted them.
	validUntil time.Time
	ended      bool
	// heir is set if it began with the locks of the last process.
	heir  bool
	notes *notes
	// claims counts the new leaders that have asked for them.
	claims int
	// records has, by leader, the last record of the log on which the cache may rest.
	records map[uint64]uint64

	leases  map[ident.Inode]*lease
	byUse   list.List // of leases, the latest first
	spare   []*lease  // on what the mount has removed
	nodes   map[ident.Inode]*node
	entries int
	returns []*wire.Lease
	ret     wake.Signal
	// tooLarge has the files whose extents could push themselves out of the cache. They are not cached again.
	tooLarge map[ident.Inode]bool

	queue  queue
	dirty  map[*node]struct{}
	inodes inodePool
	room   map[ident.Inode]*credit // by volume
}

func (t *tenure) valid(now time.Time) bool { return !t.ended && now.Before(t.validUntil) }

func (t *tenure) noteRecord(reply *wire.Reply) {
	t.records[reply.GetLeader()] = max(t.records[reply.GetLeader()], reply.GetRecord())
}

// live waits until the mount may trust its leases.
func (c *call) live() (*tenure, error) {
	err := c.waitFor(func() bool { return c.tenure.valid(time.Now()) })
	return c.tenure, err
}

func (t *tenure) holdRequest(op *wire.Hold) *wire.Request {
	return &wire.Request{Tenure: uint64(t.number), Op: &wire.Request_Hold{Hold: op}}
}

// begin starts a tenure, in a new session if the last one has expired. It inherits from the
// session of an earlier process, unless that is zero. It runs without the lock.
func (m *Mount) begin(ctx context.Context, number ident.Tenure, from metaclient.Ticket) (*tenure, error) {
	t := &tenure{
		number: number, leases: map[ident.Inode]*lease{}, nodes: map[ident.Inode]*node{}, ret: wake.New(),
		dirty: map[*node]struct{}{}, room: map[ident.Inode]*credit{}, queue: queue{wake: wake.New()},
		tooLarge: map[ident.Inode]bool{}, records: map[uint64]uint64{}, notes: m.notes,
	}
	err := m.blocks.InSession(ctx, func(s *blockio.Session) error {
		sent := time.Now()
		reply, err := s.Call(ctx, t.holdRequest(&wire.Hold{
			Begin: true, Mount: m.describe(), Inherit: uint64(from.Session), InheritKey: from.Key,
		}))
		t.heir = reply.GetMore()
		t.session, t.validUntil = s, sent.Add(time.Duration(reply.GetLeaseNanos())-leaseMargin)
		return err
	})
	if err == nil {
		t.ctx, t.cancel = context.WithCancel(m.meta.Context())
	}
	return t, err
}

// run makes a tenure the present one.
func (m *Mount) run(t *tenure) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.tenure != nil {
		m.secureAll(m.tenure, t.session != m.tenure.session)
	}
	if m.tenure = t; m.notes != nil {
		m.notes.Root, m.notes.Session, m.notes.Unsent = m.root, t.session.Ticket(), unsentNote{}
		m.noteFailures()
	}
	m.broadcast()
	stored := make(chan []*change, 1)
	m.meta.Go(func(context.Context) { m.renewLoop(t) })
	m.meta.Go(func(context.Context) { m.returnLoop(t) })
	m.meta.Go(func(context.Context) { m.storeLoop(t, stored) })
	m.meta.Go(func(context.Context) { m.commitLoop(t, stored) })
}

// isLoss reports whether an error says that the master no longer knows the tenure.
func isLoss(err error) bool {
	return errors.Is(err, fserr.ErrLeasesLost) || errors.Is(err, fserr.ErrSessionExpired)
}

// renewLoop keeps one renewal waiting at the master, which answers it early with recalls.
func (m *Mount) renewLoop(t *tenure) {
	var pacer retry.Pacer
	for wait := true; t.ctx.Err() == nil; {
		sent := time.Now()
		reply, err := t.session.Try(t.ctx, t.holdRequest(&wire.Hold{Wait: wait, Repeat: !wait}))
		if err == nil && reply.Claim != 0 {
			err = m.claim(t, reply.Claim)
		}
		m.mu.Lock()
		if isLoss(err) {
			m.lose(t, err)
		} else if err == nil {
			m.renewed(t, sent, reply)
		}
		m.mu.Unlock()
		switch wait = err == nil && reply.Claim == 0; {
		case err == nil:
			pacer = retry.Pacer{}
		case pacer.Elapsed() < interruptAfter:
			_ = retry.Sleep(t.ctx, reconnectPause)
		default:
			_ = pacer.Wait(t.ctx)
		}
	}
}

func (m *Mount) renewed(t *tenure, sent time.Time, reply *wire.Reply) {
	if reply.LeaseNanos > 0 {
		t.validUntil = sent.Add(time.Duration(reply.LeaseNanos) - leaseMargin)
		m.broadcast()
	}
	for _, recall := range reply.Leases {
		m.metrics.recalls.Inc()
		m.spawn(func(c *call) { c.giveBack(t, ident.Inode(recall.Inode), recall.Mode, recall.Serial) })
	}
}

// claim tells a new leader what the mount holds.
func (m *Mount) claim(t *tenure, leader uint64) error {
	m.mu.Lock()
	t.claims++
	var seen uint64
	for other, record := range t.records {
		if other != leader {
			seen = max(seen, record)
		}
	}
	for f := range m.fetches { // the old leader's grants that are still on their way are not among the claims
		f.spoiledAll = true
	}
	for _, credit := range t.room {
		credit.void()
	}
	leases := make([]*wire.Lease, 0, len(t.leases))
	for _, l := range t.leases {
		leases = append(leases, &wire.Lease{Inode: uint64(l.inode), Mode: l.mode, Serial: l.serial})
	}
	requests := m.lockClaims(t, leader)
	m.mu.Unlock()
	last := &wire.Hold{Claim: leader, Claimed: true, Seen: seen, Mount: m.describe()}
	for part := range slices.Chunk(leases, wire.MaxListedLeases) {
		requests = append(requests, t.holdRequest(&wire.Hold{Claim: leader, Claims: part}))
	}
	requests = append(requests, t.holdRequest(last))
	for _, r := range requests {
		_, err := t.session.Try(t.ctx, r)
		if isLoss(err) || errors.Is(err, fserr.ErrUnavailable) || t.ctx.Err() != nil {
			return err
		}
	}
	return nil
}

// returnLoop tells the master of the leases that the mount has given up, many in one call.
func (m *Mount) returnLoop(t *tenure) {
	for {
		select {
		case <-t.ctx.Done():
			return
		case <-t.ret:
		}
		m.mu.Lock()
		returns := t.returns
		t.returns = nil
		m.mu.Unlock()
		for part := range slices.Chunk(returns, wire.MaxListedLeases) {
			_, _ = t.session.Call(t.ctx, t.holdRequest(&wire.Hold{Returns: part})) // renewLoop hears of a loss too
		}
	}
}

// lose ends a tenure that the master has revoked, or in which it has refused a change. What was not
// committed is set aside, and the next tenure starts from what the cluster has.
func (m *Mount) lose(t *tenure, cause error) {
	if t.ended {
		return
	}
	t.sealAll()
	t.ended = true
	t.cancel()
	m.metrics.losses.Inc()
	m.cfg.Log.Warn("the mount has lost its leases and locks, and starts afresh", "cause", cause)
	m.setAside(t)
	m.breakLocks()
	m.noteFailures()
	m.broadcast()
	trusted := min(time.Until(t.validUntil), kernelTimeout) // by the kernel
	m.meta.Go(func(ctx context.Context) {
		var pacer retry.Pacer
		err := retry.Sleep(ctx, max(trusted, 0))
		for number := t.number + 1; err == nil; number, err = number+1, pacer.Wait(ctx) {
			if next, err := m.begin(ctx, number, metaclient.Ticket{}); err == nil {
				m.run(next)
				return
			}
		}
	})
}
