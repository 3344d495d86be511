package chunkserver

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	// inventoryInterval catches what no event announced, such as a block that arrived after its grant closed.
	inventoryInterval = 15 * time.Minute
	inventoryTimeout  = 4 * time.Second
	// inventoryRest is how many times its own duration a pass waits before the next.
	inventoryRest    = 20
	askAgainInterval = 2 * time.Second
	// maxUndecided bounds the blocks that a disk asks about again. The next pass finds any others.
	maxUndecided = 1 << 20
)

// inventoryLoop lists the blocks of every disk for the master to judge.
func (s *Server) inventoryLoop(ctx context.Context) {
	tick := time.NewTicker(inventoryInterval)
	defer tick.Stop()
	again := time.NewTicker(askAgainInterval)
	defer again.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-again.C:
			if s.askAgain(ctx) != nil {
				s.inventoryDue.Send()
			}
			continue
		case <-tick.C:
		case <-s.inventoryDue:
		}
		s.awaitTurn(ctx)
		start := time.Now()
		rest := heartbeatInterval
		if s.takeInventory(ctx) != nil {
			s.inventoryDue.Send()
		} else {
			rest = max(rest, inventoryRest*time.Since(start))
		}
		_ = retry.Sleep(ctx, rest)
	}
}

// awaitTurn does not wait if no leader answers: the inventory then fails, and is asked for again.
func (s *Server) awaitTurn(ctx context.Context) {
	s.orders.mu.Lock()
	leader := s.orders.leader
	s.orders.mu.Unlock()
	if leader == nil {
		return
	}
	asking, cancel := context.WithTimeout(ctx, inventoryTimeout)
	defer cancel()
	turn, _ := leader.ScheduleInventory(asking, &wire.ScheduleInventoryRequest{Disks: ident.Convert[uint64](slices.Collect(maps.Keys(s.disks)))})
	_ = retry.Sleep(ctx, min(time.Duration(turn.GetWaitNanos()), inventoryInterval))
}

func (s *Server) takeInventory(ctx context.Context) error {
	s.inventorying.Lock()
	defer s.inventorying.Unlock()
	for id, d := range s.disks {
		var unaccounted int64
		r := &wire.InventoryRequest{Disk: uint64(id), First: true}
		d.undecided = nil
		judge := func() error {
			n, err := s.judge(ctx, d, r)
			r.Blocks, r.First, unaccounted = r.Blocks[:0], false, unaccounted+n
			return err
		}
		for block := range d.Blocks() {
			if r.Blocks = append(r.Blocks, uint64(block)); len(r.Blocks) == wire.MaxListedBlocks {
				if err := judge(); err != nil {
					return err
				}
			}
		}
		r.Last = true
		if err := judge(); err != nil {
			return err
		}
		if d.unaccounted.Swap(unaccounted) != unaccounted && unaccounted > 0 {
			s.cfg.Log.Warn("keeping blocks that the master knows nothing of; was etcd restored?", "device", d.path, "blocks", unaccounted)
		}
	}
	return nil
}

// askAgain is for the blocks that a pass found under an open grant. If one was
// removed and the order to drop it was lost, nothing else would announce it.
func (s *Server) askAgain(ctx context.Context) error {
	s.inventorying.Lock()
	defer s.inventorying.Unlock()
	for id, d := range s.disks {
		blocks := d.undecided
		d.undecided = nil
		for part := range slices.Chunk(blocks, wire.MaxListedBlocks) {
			unaccounted, err := s.judge(ctx, d, &wire.InventoryRequest{Disk: uint64(id), Blocks: part, Again: true})
			if d.unaccounted.Add(unaccounted); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *Server) judge(ctx context.Context, d *disk, r *wire.InventoryRequest) (unaccounted int64, err error) {
	o := &s.orders
	o.mu.Lock()
	leader := o.leader
	r.Cluster, r.Address = uint64(o.cluster), s.cfg.Advertise
	o.mu.Unlock()
	if leader == nil {
		return 0, rpc.ErrNoMaster
	}
	ctx, cancel := context.WithTimeout(ctx, inventoryTimeout)
	defer cancel()
	reply, err := leader.Inventory(ctx, r)
	if err != nil {
		return 0, err
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if ident.Epoch(reply.Epoch) < o.epoch || o.leader == nil {
		return 0, errOldEpoch
	}
	d.discard(reply.Dead, o.grace)
	if len(d.undecided) < maxUndecided {
		d.undecided = append(d.undecided, reply.Undecided...)
	}
	return reply.Unaccounted, nil
}

func (s *service) Audit(ctx context.Context, _ *wire.AuditRequest) (*wire.AuditResponse, error) {
	return new(wire.AuditResponse), s.takeInventory(ctx)
}
