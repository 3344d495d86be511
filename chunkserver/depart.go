package chunkserver

import (
	"context"
	"time"

	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// departTimeout is how long a server that wants to stop keeps asking if no master answers. It is longer than a failover
// or a master's restart takes.
const departTimeout = 30 * time.Second

// serveUntilReleased asks the leader again and again whether this server may stop. It calls stop when the leader
// agrees, or when no master has answered for departTimeout, or for the time that the last answer named.
func (s *Server) serveUntilReleased(ctx context.Context, stop func()) {
	defer stop()
	reason := ""
	for until := time.Now().Add(departTimeout); s.ready.Load() && ctx.Err() == nil && time.Now().Before(until); {
		if reply, err := s.askToDepart(ctx, stop); err == nil && reply.StayBecause != "" {
			if until = time.Now().Add(time.Duration(reply.PatienceNanos)); reply.StayBecause != reason {
				reason = reply.StayBecause
				s.cfg.Log.Info("chunkserver goes on serving before it stops", "because", reason)
			}
		}
		_ = retry.Sleep(ctx, heartbeatInterval)
	}
}

// askToDepart asks the leader once, and calls stop if it agrees. It holds s.reporting until then, because a heartbeat
// that arrived after the consent would make the leader count on this server again.
func (s *Server) askToDepart(ctx context.Context, stop func()) (*wire.DepartResponse, error) {
	s.reporting.Lock()
	defer s.reporting.Unlock()
	ctx, cancel := context.WithTimeout(ctx, heartbeatTimeout)
	defer cancel()
	request := new(wire.DepartRequest)
	for id := range s.disks {
		request.Disks = append(request.Disks, uint64(id))
	}
	s.leader.mu.Lock()
	leader := s.leader.client
	s.leader.mu.Unlock()
	if leader == nil {
		return nil, rpc.ErrNoMaster
	}
	reply, err := leader.Depart(ctx, request)
	if err == nil && reply.StayBecause == "" {
		stop()
	}
	return reply, err
}

// leave sends a last heartbeat, which tells the leader to direct no more writes to this server.
func (s *Server) leave(leader wire.MasterClient) {
	ctx, cancel := context.WithTimeout(context.Background(), heartbeatInterval)
	defer cancel()
	r := s.report()
	r.Leaving = true
	_, _ = leader.Heartbeat(ctx, r) // if this fails, the leader notices the missing heartbeats
}
