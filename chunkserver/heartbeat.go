package chunkserver

import (
	"context"
	"errors"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/pkg/flatlfs"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	heartbeatInterval = 500 * time.Millisecond
	heartbeatTimeout  = 2 * time.Second
	// warnAfter is how long heartbeats may fail before a warning is logged.
	warnAfter = 5 * time.Second
)

// heartbeatLoop sends heartbeats to the leader, and finds the new one after a failover. It retries every error but one:
// it gives up if a disk belongs to another cluster.
func (s *Server) heartbeatLoop(ctx context.Context) error {
	var pacer retry.Pacer
	for warned := false; ctx.Err() == nil; {
		leader, err := s.masters.Leader(ctx)
		for err == nil {
			var again bool
			if again, err = s.heartbeat(ctx, leader); err == nil {
				pacer, warned = retry.Pacer{}, false
				if !again {
					err = retry.Sleep(ctx, heartbeatInterval)
				}
			}
			if ctx.Err() != nil {
				s.leave(leader)
			}
		}
		if errors.Is(err, flatlfs.ErrForeign) {
			return err
		}
		if !warned && pacer.Elapsed() > warnAfter && ctx.Err() == nil {
			s.cfg.Log.Warn("cannot report to a master; retrying", "reason", rpc.Reason(err))
			warned = true
		}
		_ = pacer.Wait(ctx)
	}
	return nil
}

// heartbeat sends one report, and says whether the next should follow at once.
func (s *Server) heartbeat(ctx context.Context, leader wire.MasterClient) (again bool, err error) {
	s.reporting.Lock()
	defer s.reporting.Unlock()
	ctx, cancel := context.WithTimeout(ctx, heartbeatTimeout)
	defer cancel()
	request := s.report()
	reply, err := leader.Heartbeat(ctx, request)
	if code := status.Code(err); code == codes.AlreadyExists {
		s.suspend(true)
		return false, s.explainDuplicate(err)
	} else if code == codes.Aborted {
		s.suspend(false)
	}
	if err != nil {
		return false, err
	}
	if reply.Cluster != request.Cluster {
		return true, s.join(ident.Cluster(reply.Cluster))
	}
	if err := s.applyHeartbeatReply(leader, reply); err != nil {
		return false, err
	}
	return reply.More, nil
}
