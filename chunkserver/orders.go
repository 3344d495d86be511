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

// acceptOrder returns the disk that a request of the leader is for. It refuses an order from any epoch but the current
// one, such as a deposed leader's. A request that changes nothing passes a nil order.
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
	// An order of a newer epoch is refused too. Its leader tries again, after the next heartbeat has told us of it.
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
	// Hold the lock until the blocks are deleted. Otherwise a later Copy could see a block, skip it as present, and
	// report success just before it is deleted.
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
