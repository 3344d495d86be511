package etcdserver

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/server/v3/etcdserver/api/membership"

	"github.com/flatdfs/flatdfs/internal/etcdserver/notice"
	"github.com/flatdfs/flatdfs/internal/retry"
)

const (
	peerTimeout = time.Second
	// maxLag is how many entries a peer may have left to apply, and still count as caught up.
	maxLag = 100
	// Masters ask each member for its status four times a second, so after this they have left.
	leaveTime = 600 * time.Millisecond
	// leavePatience bounds the wait for a client that knows no other member.
	leavePatience = 3 * time.Second
	// catchUpPatience bounds how long a member keeps the turn after its pause.
	catchUpPatience = 30 * time.Second
)

var (
	errTurnTaken = errors.New("a member of etcd is pausing")
	errPeerUnfit = errors.New("the others could not go on without this member")
)

// awaitTurn returns once this member may pause, as the only one and unnoticed by callers; then call endTurn.
// It waits for peers that are down or behind unless urgent says otherwise.
func (m *member) awaitTurn(ctx context.Context, urgent func(waited time.Duration) bool) error {
	for since, warned := time.Now(), false; ; {
		err := m.takeTurn(ctx, urgent(time.Since(since)))
		if err == nil {
			return nil
		}
		if errors.Is(err, errTurnTaken) {
			since = time.Now()
		} else if !warned && time.Since(since) > time.Minute {
			m.cfg.Log.Warn("etcd puts off its defragmentation", "reason", err)
			warned = true
		}
		// Chance parts two members that asked at once, and both gave way.
		if err := retry.Sleep(ctx, leaveTime/2+rand.N(leaveTime)); err != nil {
			return err
		}
	}
}

// takeTurn first shows that it wants the turn, and then looks whether a peer shows the same. Of two
// members that do so at once, at least one sees the other. A lock in etcd would not do: the space
// alarm refuses it, and its lease could not be renewed during a restart.
func (m *member) takeTurn(ctx context.Context, urgent bool) (err error) {
	if !m.hasTurn.CompareAndSwap(false, true) {
		return errTurnTaken
	}
	defer func() {
		if err != nil {
			m.pausing.Store(false)
			m.hasTurn.Store(false)
		}
	}()
	if !m.cfg.hasPeers() {
		m.pausing.Store(true)
		return nil
	}
	if err := m.checkPeers(ctx, urgent); err != nil {
		return err
	}
	if err := m.handOver(); err != nil && !urgent {
		return fmt.Errorf("hand over the leadership: %w", err)
	}
	m.pausing.Store(true)
	for began := time.Now(); time.Since(began) < leavePatience; {
		if err := retry.Sleep(ctx, leaveTime/6); err != nil {
			return err
		}
		if min(time.Since(began), time.Since(*m.calledAt.Load())) > leaveTime {
			break
		}
	}
	if urgent {
		return nil
	}
	if m.leads() {
		return errors.New("this member was elected again")
	}
	// A peer that has failed meanwhile counts, but not one that is merely asking for the turn.
	return m.eachPeer(ctx, func(*etcdserverpb.StatusResponse) error { return nil })
}

// endTurn lets the member catch up before clients come back, and before the next one pauses.
func (m *member) endTurn(ctx context.Context) {
	if m.cfg.hasPeers() {
		ctx, cancel := context.WithTimeout(ctx, catchUpPatience)
		defer cancel()
		_ = m.etcd.Server.LinearizableReadNotify(ctx) // if not, the peers see that it is behind
	}
	m.pausing.Store(false)
	m.hasTurn.Store(false)
}

func (m *member) leads() bool { return m.etcd.Server.Leader() == m.id() }

// handOver holds writes back meanwhile, since raft drops those that arrive during a handover.
func (m *member) handOver() error {
	if !m.leads() {
		return nil
	}
	m.handover.Lock()
	defer m.handover.Unlock()
	return m.etcd.Server.TryTransferLeadershipOnShutdown()
}

func (m *member) checkPeers(ctx context.Context, urgent bool) error {
	committed := m.etcd.Server.CommittedIndex()
	err := m.eachPeer(ctx, func(peer *etcdserverpb.StatusResponse) error {
		switch {
		case notice.Read(peer).Turn:
			return errTurnTaken
		case peer.Leader == 0 || peer.RaftAppliedIndex+maxLag < committed:
			return fmt.Errorf("%w: member %x is behind", errPeerUnfit, peer.Header.MemberId)
		default:
			return nil
		}
	})
	if urgent && !errors.Is(err, errTurnTaken) {
		return nil
	}
	return err
}

// eachPeer joins the errors of check with those for peers that do not answer.
func (m *member) eachPeer(ctx context.Context, check func(*etcdserverpb.StatusResponse) error) (all error) {
	for _, peer := range m.etcd.Server.Cluster().Members() {
		if peer.ID == m.id() {
			continue
		}
		if status, err := m.cfg.askStatus(ctx, peer); err != nil {
			all = errors.Join(all, fmt.Errorf("%w: no answer from %v: %w", errPeerUnfit, peer.ClientURLs, err))
		} else {
			all = errors.Join(all, check(status))
		}
	}
	return all
}

func (cfg Config) askStatus(ctx context.Context, peer *membership.Member) (*etcdserverpb.StatusResponse, error) {
	client, err := cfg.dial(peer.ClientURLs)
	if err != nil {
		return nil, err
	}
	defer client.Close()
	ctx, cancel := context.WithTimeout(ctx, peerTimeout)
	defer cancel()
	maintenance := etcdserverpb.NewMaintenanceClient(client.ActiveConnection())
	status, err := maintenance.Status(ctx, &etcdserverpb.StatusRequest{})
	if err == nil && status.Header.GetMemberId() != uint64(peer.ID) {
		return nil, errors.New("another member answers there; check its --advertise")
	}
	return status, err
}
