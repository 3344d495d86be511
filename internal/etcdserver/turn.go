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
	// leaveTime is how long a pausing member must go without calls before it assumes that clients have moved
	// to another. Masters ask each member for its status four times a second.
	leaveTime = 600 * time.Millisecond
	// leavePatience bounds the wait for clients to leave, since one may know no other member.
	leavePatience = 3 * time.Second
	// catchUpPatience bounds how long a member keeps the turn after its pause.
	catchUpPatience = 30 * time.Second
)

var (
	errTurnTaken = errors.New("a member of etcd is pausing")
	errPeerUnfit = errors.New("the others could not go on without this member")
)

// awaitTurn waits until this member may pause: no other member is pausing, another one leads, and clients
// have moved away. Call endTurn after the pause. It also waits for peers that are down or behind, unless
// urgent returns true.
func (m *member) awaitTurn(ctx context.Context, urgent func(waited time.Duration) bool) error {
	for since, warned := time.Now(), false; ; {
		err := m.takeTurn(ctx, urgent(time.Since(since)))
		if err == nil {
			return nil
		}
		if errors.Is(err, errTurnTaken) {
			since = time.Now()
		} else if !warned && time.Since(since) > time.Minute {
			m.cfg.Log.Warn("etcd puts off its defragmentation or restart", "reason", err)
			warned = true
		}
		// The wait is random so that two members that asked at once, and both backed off, do not collide again.
		if err := retry.Sleep(ctx, leaveTime/2+rand.N(leaveTime)); err != nil {
			return err
		}
	}
}

// takeTurn makes one attempt to get the turn. It first announces in its own status that it wants the turn,
// and then checks whether a peer announces the same. Of two members that do this at once, at least one sees
// the other and backs off. A lock in etcd would not work: the NOSPACE alarm refuses it, and its lease could
// not be renewed during a restart.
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
	// Check once more that all peers answer. Ignore their notices: a peer that asks for the turn now will see
	// ours, and back off.
	return m.eachPeer(ctx, func(*etcdserverpb.StatusResponse) error { return nil })
}

// endTurn lets the member catch up before clients come back, and before the next one pauses.
func (m *member) endTurn(ctx context.Context) {
	if m.cfg.hasPeers() {
		ctx, cancel := context.WithTimeout(ctx, catchUpPatience)
		defer cancel()
		_ = m.etcd.Server.LinearizableReadNotify(ctx) // if this fails, peers see the lag and wait
	}
	m.pausing.Store(false)
	m.hasTurn.Store(false)
}

func (m *member) leads() bool { return m.etcd.Server.Leader() == m.id() }

// handOver transfers the raft leadership to a peer, if this member has it. It holds writes back meanwhile,
// since raft drops those that arrive during a transfer.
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

// eachPeer calls check with the status of each peer. It returns check's errors, joined with one for each peer
// that does not answer.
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
