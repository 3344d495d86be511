package master

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/master/internal/election"
	"github.com/flatdfs/flatdfs/master/internal/journal"
	"github.com/flatdfs/flatdfs/master/internal/leader"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
)

const (
	restartPause = 100 * time.Millisecond
	// fullPause spaces the campaigns while etcd has no room, since it logs each refusal.
	fullPause = time.Second
)

// run loads, follows and leads, over and over. Whatever goes wrong, it starts again from etcd.
func (s *Server) run(ctx context.Context, etcd *clientv3.Client) error {
	waiting := &role{waitingFor: "etcd at " + strings.Join(s.etcd.Members, ",")}
	for reported := ""; ; {
		s.role.Store(waiting)
		err := s.cycle(ctx, etcd)
		switch {
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, namespace.ErrNewerFormat):
			return err
		case errors.Is(err, context.DeadlineExceeded):
			err = s.etcd.ExplainSilence(ctx)
		}
		if err.Error() != reported {
			reported = err.Error()
			s.termConfig.Log.Warn("master is not serving; retrying", "reason", err)
		}
		_ = retry.Sleep(ctx, restartPause)
	}
}

func (s *Server) cycle(ctx context.Context, etcd *clientv3.Client) error {
	follower, err := journal.Load(ctx, etcd)
	if err != nil {
		return err
	}
	defer follower.Close()
	lease, err := s.standBy(ctx, etcd, follower)
	if err != nil {
		return err
	}
	defer lease.Resign()
	state, writer, err := follower.Promote(ctx, lease.Fence(), s.termConfig.Log)
	if err != nil {
		return err
	}

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		<-lease.Lost()
		cancel()
	}()
	term := leader.New(ctx, s.termConfig, state, writer, lease)
	s.termConfig.Log.Info("master leads",
		"cluster", state.Cluster(), "epoch", state.Epoch(), "files", state.Counts().Files)
	s.role.Store(&role{term: term, leader: s.termConfig.Address})
	if err := term.Run(); err != nil && ctx.Err() == nil {
		return err
	}
	return journal.ErrDeposed
}

// standBy follows the log until this master wins the election.
func (s *Server) standBy(
	ctx context.Context, etcd *clientv3.Client, follower *journal.Follower,
) (*election.Lease, error) {
	ctx, cancel := context.WithCancel(ctx)
	followed := make(chan error, 1)
	go func() {
		followed <- follower.Follow(ctx)
		cancel()
	}()
	var lease *election.Lease
	for pacer := new(retry.Pacer); lease == nil && ctx.Err() == nil; {
		var err error
		lease, err = election.Campaign(ctx, etcd, journal.LeaderKey, s.termConfig.Address, func(address string) {
			s.role.Store(&role{leader: address, waitingFor: s.roomOr("the election")})
		})
		if err != nil { // the state in memory stays good while etcd is away
			away := fmt.Sprintf("etcd at %s (%v)", strings.Join(s.etcd.Members, ","), err)
			s.role.Store(&role{waitingFor: s.roomOr(away)})
			if s.termConfig.EtcdSpace().NoRoom != "" {
				_ = retry.Sleep(ctx, fullPause)
			}
			_ = pacer.Wait(ctx)
		}
	}
	cancel()
	err := <-followed
	if lease != nil && errors.Is(err, context.Canceled) {
		return lease, nil
	}
	if lease != nil {
		lease.Resign()
	}
	return nil, err
}

// roomOr names what the master waits for. If etcd is out of room, that is the real cause, whatever else it seems to be.
func (s *Server) roomOr(other string) string {
	if reason := s.termConfig.EtcdSpace().NoRoom; reason != "" {
		return "room: " + reason
	}
	return other
}
