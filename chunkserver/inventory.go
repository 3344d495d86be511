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
	// inventoryInterval is the time between routine inventories. They find garbage that no event announced, such as a
	// block that arrived after its grant had closed.
	inventoryInterval = 15 * time.Minute
	inventoryTimeout  = 4 * time.Second
	// inventoryPauseFactor limits the load of inventories: after each, the server pauses for this many times as long as
	// it took.
	inventoryPauseFactor = 20
	recheckInterval      = 2 * time.Second
	// maxUndecided limits how many blocks a disk remembers for recheckUndecided. The next inventory finds the others.
	maxUndecided = 1 << 20
)

// inventoryLoop takes an inventory whenever one is due: it sends the IDs of all blocks to the leader, which answers
// with those that no file needs any more.
func (s *Server) inventoryLoop(ctx context.Context) {
	tick := time.NewTicker(inventoryInterval)
	defer tick.Stop()
	again := time.NewTicker(recheckInterval)
	defer again.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-again.C:
			if s.recheckUndecided(ctx) != nil {
				s.inventoryDue.Send()
			}
			continue
		case <-tick.C:
		case <-s.inventoryDue:
		}
		s.awaitInventorySlot(ctx)
		start := time.Now()
		pause := heartbeatInterval
		if s.takeInventory(ctx) != nil {
			s.inventoryDue.Send()
		} else {
			pause = max(pause, inventoryPauseFactor*time.Since(start))
		}
		_ = retry.Sleep(ctx, pause)
	}
}

// awaitInventorySlot asks the leader when to send the inventory, and sleeps until then, so that not all servers send
// theirs at once. If no leader answers, it does not sleep: the inventory then fails and is retried.
func (s *Server) awaitInventorySlot(ctx context.Context) {
	s.leader.mu.Lock()
	leader := s.leader.client
	s.leader.mu.Unlock()
	if leader == nil {
		return
	}
	asking, cancel := context.WithTimeout(ctx, inventoryTimeout)
	defer cancel()
	disks := ident.Convert[uint64](slices.Collect(maps.Keys(s.disks)))
	slot, _ := leader.ScheduleInventory(asking, &wire.ScheduleInventoryRequest{Disks: disks})
	_ = retry.Sleep(ctx, min(time.Duration(slot.GetWaitNanos()), inventoryInterval))
}

func (s *Server) takeInventory(ctx context.Context) error {
	s.inventorying.Lock()
	defer s.inventorying.Unlock()
	for id, d := range s.disks {
		var unaccounted int64
		r := &wire.InventoryRequest{Disk: uint64(id), First: true}
		d.undecided = nil
		send := func() error {
			n, err := s.sendInventory(ctx, d, r)
			r.Blocks, r.First, unaccounted = r.Blocks[:0], false, unaccounted+n
			return err
		}
		for block := range d.Blocks() {
			if r.Blocks = append(r.Blocks, uint64(block)); len(r.Blocks) == wire.MaxListedBlocks {
				if err := send(); err != nil {
					return err
				}
			}
		}
		r.Last = true
		if err := send(); err != nil {
			return err
		}
		if d.unaccounted.Swap(unaccounted) != unaccounted && unaccounted > 0 {
			s.cfg.Log.Warn("keeping blocks that the master knows nothing of; was etcd restored?",
				"device", d.path, "blocks", unaccounted)
		}
	}
	return nil
}

// recheckUndecided asks the leader again about the blocks that it could not judge, because no file named them but their
// grant was still open. If such a block had been removed and the order to delete it was lost, no other event would
// announce that.
func (s *Server) recheckUndecided(ctx context.Context) error {
	s.inventorying.Lock()
	defer s.inventorying.Unlock()
	for id, d := range s.disks {
		blocks := d.undecided
		d.undecided = nil
		for part := range slices.Chunk(blocks, wire.MaxListedBlocks) {
			request := &wire.InventoryRequest{Disk: uint64(id), Blocks: part, Again: true}
			unaccounted, err := s.sendInventory(ctx, d, request)
			if d.unaccounted.Add(unaccounted); err != nil {
				return err
			}
		}
	}
	return nil
}

// sendInventory sends one batch of block IDs to the leader, and schedules the deletion of those that are dead. It
// returns how many of them the leader has no record of, as after a restore of etcd. Those are kept.
func (s *Server) sendInventory(ctx context.Context, d *disk, r *wire.InventoryRequest) (unaccounted int64, err error) {
	state := &s.leader
	state.mu.Lock()
	leader := state.client
	r.Cluster, r.Address = uint64(state.cluster), s.cfg.Advertise
	state.mu.Unlock()
	if leader == nil {
		return 0, rpc.ErrNoMaster
	}
	ctx, cancel := context.WithTimeout(ctx, inventoryTimeout)
	defer cancel()
	reply, err := leader.Inventory(ctx, r)
	if err != nil {
		return 0, err
	}
	state.mu.Lock()
	defer state.mu.Unlock()
	if ident.Epoch(reply.Epoch) < state.epoch || state.client == nil {
		return 0, errOldEpoch
	}
	d.scheduleDelete(reply.Dead, state.grace)
	if len(d.undecided) < maxUndecided {
		d.undecided = append(d.undecided, reply.Undecided...)
	}
	return reply.Unaccounted, nil
}

func (s *service) Audit(ctx context.Context, _ *wire.AuditRequest) (*wire.AuditResponse, error) {
	return new(wire.AuditResponse), s.takeInventory(ctx)
}
