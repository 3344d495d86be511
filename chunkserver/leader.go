package chunkserver

import (
	"errors"
	"sync"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/permit"
	"github.com/flatdfs/flatdfs/pkg/flatlfs"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// leaderState is what the server has learned from the leader's replies to its heartbeats.
type leaderState struct {
	mu             sync.Mutex
	client         wire.MasterClient // nil until a leader accepts the disks, and while it refuses them
	cluster        ident.Cluster     // zero until every disk has joined
	epoch          ident.Epoch
	grace          time.Duration
	inventoryRound uint64
	heardAt        time.Time
	// refusedAsDuplicate is set when a leader refuses a disk as a copy of another server's. Heartbeats carry it until a
	// leader accepts the disks, so that a new leader learns of the refusal.
	refusedAsDuplicate bool
}

var errOldEpoch = errors.New("the master's epoch is older than one seen before")

// applyHeartbeatReply records that the leader has accepted the disks, and schedules the deletes that it orders.
func (s *Server) applyHeartbeatReply(leader wire.MasterClient, reply *wire.HeartbeatResponse) error {
	state := &s.leader
	state.mu.Lock()
	defer state.mu.Unlock()
	epoch := ident.Epoch(reply.Epoch)
	if epoch < state.epoch {
		return errOldEpoch
	}
	// Send an inventory if the leader is new or asks for one, and also after a gap in the heartbeats, since orders to
	// delete blocks may have been lost in that time.
	afterGap := !s.ready.Load() || time.Since(state.heardAt) > heartbeatTimeout
	if epoch > state.epoch || reply.InventoryRound != state.inventoryRound || afterGap {
		s.inventoryDue.Send()
	}
	state.heardAt, state.refusedAsDuplicate = time.Now(), false
	for _, d := range s.disks {
		if d.SetMark(reply.Mark); epoch > state.epoch {
			d.pendingDeletes.cancel()
		}
		if reply.DiskFormat >= flatlfs.FormatVersion {
			d.mayUpgrade.Send()
		}
	}
	state.client, state.epoch = leader, epoch
	state.grace, state.inventoryRound = time.Duration(reply.GraceNanos), reply.InventoryRound
	for _, dead := range reply.Dead {
		if d := s.disks[ident.Disk(dead.Disk)]; d != nil {
			d.scheduleDelete(dead.Blocks, state.grace)
		}
	}
	if keys := permit.Import(reply.Key, reply.OtherKeys); keys != nil && !keys.Equal(s.keys.Load()) {
		s.keys.Store(keys)
	}
	s.refused.Store(false)
	s.ready.Store(true)
	return nil
}
