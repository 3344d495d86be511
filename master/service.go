package master

import (
	"context"

	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/master/internal/leader"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// service hands each RPC to the present term.
type service struct {
	wire.UnimplementedMasterServer
	server *Server
}

func (s service) term() (*leader.Term, error) {
	if term := s.server.role.Load().term; term != nil && term.Serving() {
		return term, nil
	}
	return nil, leader.ErrNotLeader
}

func (s service) Leader(context.Context, *wire.LeaderRequest) (*wire.LeaderResponse, error) {
	switch r := s.server.role.Load(); {
	case r.term == nil:
		return &wire.LeaderResponse{LeaderAddress: r.leader, WaitingFor: r.waitingFor}, nil
	case r.term.Serving():
		return &wire.LeaderResponse{IsLeader: true, LeaderAddress: r.leader}, nil
	default:
		return &wire.LeaderResponse{WaitingFor: "etcd to renew its lease"}, nil
	}
}

func (s service) Calls(stream wire.Master_CallsServer) error {
	term, err := s.term()
	if err != nil {
		return err
	}
	return term.Calls(stream)
}

func (s service) Status(ctx context.Context, _ *wire.StatusRequest) (*wire.StatusResponse, error) {
	term, err := s.term()
	if err != nil {
		return nil, err
	}
	if root := rpc.Caller(ctx).Root; root != "" {
		return term.TenantStatus(ctx, root)
	}
	return term.Status(ctx)
}

func (s service) Heartbeat(ctx context.Context, r *wire.HeartbeatRequest) (*wire.HeartbeatResponse, error) {
	term, err := s.term()
	if err != nil {
		return nil, err
	}
	return term.Heartbeat(ctx, r)
}

func (s service) Attend(_ context.Context, r *wire.AttendRequest) (*wire.AttendResponse, error) {
	term, err := s.term()
	if err != nil {
		return nil, err
	}
	return term.Attend(r)
}

func (s service) ScheduleInventory(
	_ context.Context, r *wire.ScheduleInventoryRequest,
) (*wire.ScheduleInventoryResponse, error) {
	term, err := s.term()
	if err != nil {
		return nil, err
	}
	return term.ScheduleInventory(r), nil
}

func (s service) Inventory(ctx context.Context, r *wire.InventoryRequest) (*wire.InventoryResponse, error) {
	term, err := s.term()
	if err != nil {
		return nil, err
	}
	return term.Inventory(ctx, r)
}

func (s service) Depart(ctx context.Context, r *wire.DepartRequest) (*wire.DepartResponse, error) {
	term, err := s.term()
	if err != nil {
		return nil, err
	}
	return term.Depart(ctx, r)
}

func (s service) Drain(ctx context.Context, r *wire.DrainRequest) (*wire.DrainResponse, error) {
	term, err := s.term()
	if err != nil {
		return nil, err
	}
	return term.Drain(ctx, r)
}

func (s service) Fsck(r *wire.FsckRequest, stream wire.Master_FsckServer) error {
	term, err := s.term()
	if err != nil {
		return err
	}
	return term.Fsck(r, stream)
}

func (s service) Backup(_ *wire.BackupRequest, stream wire.Master_BackupServer) error {
	term, err := s.term()
	if err != nil {
		return err
	}
	return term.Backup(stream)
}
