package chunkserver

import (
	"cmp"
	"context"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/flatlfs"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// orderTime is about how long an order runs before the server answers with what it has done.
const orderTime = 2 * time.Second

// acceptOrder finds the disk that an order is for, and refuses a deposed leader's.
func (s *Server) acceptOrder(order *wire.Order, disk uint64, blocks []uint64) (*disk, error) {
	d, err := s.findDisk(disk)
	if err != nil {
		return nil, status.Error(codes.NotFound, err.Error())
	}
	if len(blocks) > wire.MaxListedBlocks {
		return nil, status.Errorf(codes.InvalidArgument, "an order may list %d blocks", wire.MaxListedBlocks)
	}
	s.leader.mu.Lock()
	defer s.leader.mu.Unlock()
	// A leader gives orders only to servers that have reported to it, and learned its epoch.
	if order != nil && (s.leader.client == nil || ident.Epoch(order.Epoch) != s.leader.epoch) {
		return nil, status.Error(codes.FailedPrecondition, "the order is not from the leader that this server knows")
	}
	return d, nil
}

func (s *service) Drop(_ context.Context, r *wire.DropRequest) (*wire.DropResponse, error) {
	order := cmp.Or(r.Order, new(wire.Order))
	d, err := s.acceptOrder(order, r.Disk, r.Blocks)
	if err != nil {
		return nil, err
	}
	// The lock is held to the end, or a Copy could find a block present that is about to go.
	d.copying.mu.Lock()
	defer d.copying.mu.Unlock()
	if before(order, d.copying.latest) {
		return nil, status.Error(codes.Aborted, "a later order has copied to this disk")
	}
	return new(wire.DropResponse), d.Delete(ident.Convert[flatlfs.BlockID](r.Blocks)...)
}

func before(a, b *wire.Order) bool {
	return cmp.Or(cmp.Compare(a.GetEpoch(), b.GetEpoch()), cmp.Compare(a.GetNumber(), b.GetNumber())) < 0
}
