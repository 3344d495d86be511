package chunkserver

import (
	"context"
	"time"

	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// departTimeout outlasts a failover, and a master's restart. After it, a server that has heard from no master stops.
const departTimeout = 30 * time.Second

// serveUntilReleased calls stop once the master can spare this server, or has not answered for long.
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

// askToDepart excludes heartbeats: one that followed the master's consent would have it count on this server again.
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

// leave tells the leader to send no more writers here.
func (s *Server) leave(leader wire.MasterClient) {
	ctx, cancel := context.WithTimeout(context.Background(), heartbeatInterval)
	defer cancel()
	r := s.report()
	r.Leaving = true
	_, _ = leader.Heartbeat(ctx, r) // or else it notices our silence
}
