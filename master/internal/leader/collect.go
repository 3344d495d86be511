package leader

import (
	"context"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// Space comes back in two ways. The quick one orders a block's disks to drop it
// as soon as the removal of its last reference is durable. Such orders are kept
// in memory only, and may be lost. The sure one has each disk list its blocks
// for the master to judge; it also finds blocks that were never committed.

// maxQueuedDead bounds the orders that wait for one disk.
const maxQueuedDead = 1 << 20

// condemn queues orders for blocks whose last reference is durably gone.
func (t *Term) condemn(refs []ident.BlockRef) {
	if len(refs) == 0 {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	dropped := false
	for _, ref := range refs {
		set, ok := t.state.Set(ref.Set)
		dropped = dropped || !ok
		for _, id := range slices.Concat(set.Disks, t.mender.holders[set.ID], t.mender.running[set.ID]) {
			// A disk that has not reported in this term will send an inventory when it does.
			live := t.disks[id]
			if live == nil {
				continue
			}
			if live.kept.add(ref.Block); len(live.dead) < maxQueuedDead {
				live.dead = append(live.dead, ref.Block)
			} else {
				dropped = true
			}
		}
	}
	if dropped {
		t.inventoryRound++
	}
}

// followUpAfter outlasts TCP's retransmissions after a short partition.
const followUpAfter = 20 * time.Second

// followUp repeats the last round of inventories a little later: a write that its
// client gave up on can still reach a disk after the grant was closed.
type followUp struct {
	round uint64
	due   time.Time
	done  bool
}

func (f *followUp) step(round *uint64) {
	switch {
	case f.round != *round || f.due.IsZero():
		*f = followUp{round: *round, due: time.Now().Add(followUpAfter)}
	case !f.done && time.Now().After(f.due):
		*round++
		f.round, f.done = *round, true
	}
}

// inventoryCost is the time that is set aside for each block of a disk, and for each replica set.
// Judging takes about a quarter of that, which leaves the lock to clients for the rest.
const inventoryCost = 200 * time.Nanosecond

// ScheduleInventory gives a chunkserver the next free turn.
func (t *Term) ScheduleInventory(r *wire.ScheduleInventoryRequest) *wire.ScheduleInventoryResponse {
	t.mu.Lock()
	defer t.mu.Unlock()
	wait, work := max(time.Until(t.nextInventory), 0), int64(0)
	for _, id := range r.Disks[:min(len(r.Disks), maxServerDisks)] {
		if live := t.disks[ident.Disk(id)]; live != nil {
			work += live.report.Blocks + t.state.SetCount()
		}
	}
	t.nextInventory = time.Now().Add(wait + time.Duration(work)*inventoryCost)
	return &wire.ScheduleInventoryResponse{WaitNanos: int64(wait)}
}

// inventory adds up one pass over a disk.
type inventory struct {
	live                       map[ident.Set]int64
	dead, surplus, unaccounted int64
}

// Inventory tells a chunkserver which of its blocks are dead. A whole pass also
// shows the sets of which the disk has too little, and those that it has without being a member.
func (t *Term) Inventory(ctx context.Context, r *wire.InventoryRequest) (*wire.InventoryResponse, error) {
	if len(r.Blocks) > wire.MaxListedBlocks {
		return nil, status.Errorf(codes.InvalidArgument, "an inventory may list %d blocks at a time", wire.MaxListedBlocks)
	}
	var reply *wire.InventoryResponse
	err := t.durably(ctx, func() error {
		// Its heartbeat comes first, since that may show that the history cannot be trusted.
		live := t.disks[ident.Disk(r.Disk)]
		d, _ := t.state.Disk(ident.Disk(r.Disk))
		if ident.Cluster(r.Cluster) != t.state.Cluster() || live == nil || r.Address != "" && r.Address != d.Address ||
			live.counting == nil && !r.First && !r.Again {
			return status.Error(codes.FailedPrecondition, "the disk has not reported to this leader, or the pass began under another")
		}
		v := t.state.Judge(ident.Convert[ident.Block](r.Blocks))
		reply = &wire.InventoryResponse{
			Epoch: uint64(t.state.Epoch()), Dead: ident.Convert[uint64](v.Dead), Undecided: ident.Convert[uint64](v.Undecided), Unaccounted: v.Unaccounted,
		}
		for _, block := range slices.Concat(v.Dead, v.Undecided) {
			live.kept.add(block)
		}
		if r.Again {
			return nil
		}
		if r.First {
			live.counting = &inventory{live: map[ident.Set]int64{}}
		}
		sum := live.counting
		sum.dead, sum.unaccounted = sum.dead+int64(len(v.Dead)), sum.unaccounted+v.Unaccounted
		for set, blocks := range v.Live {
			sum.live[set] += blocks
		}
		if r.Last {
			t.compare(ident.Disk(r.Disk), sum)
			live.counting, live.counted = nil, sum
		}
		return nil
	})
	return reply, err
}

// compare may suspect a set that merely grew during the pass. Checking it then copies nothing.
func (t *Term) compare(disk ident.Disk, sum *inventory) {
	for set := range t.state.Sets() {
		switch has, isMember := sum.live[set.ID], slices.Contains(set.Disks, disk); {
		case isMember && has < t.state.Usage(set.ID).Blocks:
			t.mender.suspect(set.ID)
		case !isMember && has > 0 && !slices.Contains(t.mender.running[set.ID], disk):
			t.mender.addHolder(set.ID, disk)
			sum.surplus += has
		}
	}
	sum.live = nil
}
