package chunkserver

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/flatlfs"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	// orderTime is about how long an order runs before the server answers with what it has done.
	orderTime = 2 * time.Second
	// checkReads is how many blocks a deep check reads at once.
	checkReads = 16
)

// accept finds the disk that an order is for, and refuses a deposed leader's.
func (s *Server) accept(order *wire.Order, disk uint64, blocks []uint64) (*disk, error) {
	d, err := s.findDisk(disk)
	if err != nil {
		return nil, status.Error(codes.NotFound, err.Error())
	}
	if len(blocks) > wire.MaxListedBlocks {
		return nil, status.Errorf(codes.InvalidArgument, "an order may list %d blocks", wire.MaxListedBlocks)
	}
	s.orders.mu.Lock()
	defer s.orders.mu.Unlock()
	// A leader gives orders only to servers that have reported to it, and learned its epoch.
	if order != nil && (s.orders.leader == nil || ident.Epoch(order.Epoch) != s.orders.epoch) {
		return nil, status.Error(codes.FailedPrecondition, "the order is not from the leader that this server knows")
	}
	return d, nil
}

func (s *service) Drop(_ context.Context, r *wire.DropRequest) (*wire.DropResponse, error) {
	order := cmp.Or(r.Order, new(wire.Order))
	d, err := s.accept(order, r.Disk, r.Blocks)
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

func (s *service) Check(ctx context.Context, r *wire.CheckRequest) (*wire.CheckResponse, error) {
	d, err := s.accept(nil, r.Disk, r.Blocks)
	if err != nil {
		return nil, err
	}
	reply, start := new(wire.CheckResponse), time.Now()
	var mu sync.Mutex
	note := func(list *[]uint64, block uint64) {
		mu.Lock()
		defer mu.Unlock()
		*list = append(*list, block)
	}
	turns := make(chan struct{}, checkReads)
	for _, block := range r.Blocks {
		id := flatlfs.BlockID(block)
		switch _, ok := d.Size(id); {
		case !ok:
			note(&reply.Missing, block)
		case d.damaged.has(id):
			if !s.readsWell(d, id) {
				note(&reply.Damaged, block)
			}
		case r.Deep:
			turns <- struct{}{}
			d.ReadAsync(id, 0, flatlfs.MaxBlockSize, func(u flatlfs.Units, err error) {
				if u.Release(); s.noteRead(d, id, err) {
					note(&reply.Damaged, block)
				} else if errors.Is(err, flatlfs.ErrNotFound) {
					note(&reply.Missing, block)
				}
				<-turns
			})
		}
		if reply.Done++; ctx.Err() != nil || time.Since(start) > orderTime {
			break
		}
	}
	for range checkReads {
		turns <- struct{}{}
	}
	return reply, ctx.Err()
}

func (s *service) Audit(ctx context.Context, _ *wire.AuditRequest) (*wire.AuditResponse, error) {
	return new(wire.AuditResponse), s.takeInventory(ctx)
}
