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
type orders struct {
	mu             sync.Mutex
	leader         wire.MasterClient
	cluster        ident.Cluster // zero until every disk has joined
	epoch          ident.Epoch
	grace          time.Duration
	inventoryRound uint64
	heardAt        time.Time
	takenForCopy   bool // which the next leader must be told
}

var errOldEpoch = errors.New("the master's epoch is older than one seen before")

func (s *Server) applyHeartbeatReply(leader wire.MasterClient, reply *wire.HeartbeatResponse) error {
	o := &s.orders
	o.mu.Lock()
	defer o.mu.Unlock()
	epoch := ident.Epoch(reply.Epoch)
	if epoch < o.epoch {
		return errOldEpoch
	}
	// Orders may have been lost while there was no contact.
	if epoch > o.epoch || !s.ready.Load() || reply.InventoryRound != o.inventoryRound || time.Since(o.heardAt) > heartbeatTimeout {
		s.inventoryDue.Send()
	}
	o.heardAt, o.takenForCopy = time.Now(), false
	for _, d := range s.disks {
		if d.SetMark(reply.Mark); epoch > o.epoch {
			d.trash.pardon()
		}
	}
	o.leader, o.epoch, o.grace, o.inventoryRound = leader, epoch, time.Duration(reply.GraceNanos), reply.InventoryRound
	for _, dead := range reply.Dead {
		if d := s.disks[ident.Disk(dead.Disk)]; d != nil {
			d.discard(dead.Blocks, o.grace)
		}
	}
	if len(reply.Key) == len(permit.Key{}) {
		s.key.Store(new(permit.Key(reply.Key)))
	}
	s.refused.Store(false)
	s.ready.Store(true)
	return nil
}
