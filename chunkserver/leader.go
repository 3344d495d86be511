package chunkserver

import (
	"errors"
	"sync"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/permit"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// orders is what the server remembers of the leader.
type leaderState struct {
	mu                 sync.Mutex
	client             wire.MasterClient
	cluster            ident.Cluster // zero until every disk has joined
	epoch              ident.Epoch
	grace              time.Duration
	inventoryRound     uint64
	heardAt            time.Time
	refusedAsDuplicate bool // which the next leader must be told
}

var errOldEpoch = errors.New("the master's epoch is older than one seen before")

func (s *Server) applyHeartbeatReply(leader wire.MasterClient, reply *wire.HeartbeatResponse) error {
	state := &s.leader
	state.mu.Lock()
	defer state.mu.Unlock()
	epoch := ident.Epoch(reply.Epoch)
	if epoch < state.epoch {
		return errOldEpoch
	}
	// Orders may have been lost while there was no contact.
	if epoch > state.epoch || !s.ready.Load() || reply.InventoryRound != state.inventoryRound || time.Since(state.heardAt) > heartbeatTimeout {
		s.inventoryDue.Send()
	}
	state.heardAt, state.refusedAsDuplicate = time.Now(), false
	for _, d := range s.disks {
		if d.SetMark(reply.Mark); epoch > state.epoch {
			d.pendingDeletes.cancel()
		}
	}
	state.client, state.epoch, state.grace, state.inventoryRound = leader, epoch, time.Duration(reply.GraceNanos), reply.InventoryRound
	for _, dead := range reply.Dead {
		if d := s.disks[ident.Disk(dead.Disk)]; d != nil {
			d.scheduleDelete(dead.Blocks, state.grace)
		}
	}
	if len(reply.Key) == len(permit.Key{}) {
		s.key.Store(new(permit.Key(reply.Key)))
	}
	s.refused.Store(false)
	s.ready.Store(true)
	return nil
}
