package leader

import (
	"context"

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
		for _, id := range set.Disks {
			// A disk that has not reported in this term will send an inventory when it does.
			if live := t.disks[id]; live != nil && len(live.dead) < maxQueuedDead {
				live.dead = append(live.dead, ref.Block)
			} else if live != nil {
				dropped = true
			}
		}
	}
	if dropped {
		t.inventoryRound++
	}
}

// Inventory tells a chunkserver which of its blocks are dead.
func (t *Term) Inventory(ctx context.Context, r *wire.InventoryRequest) (*wire.InventoryResponse, error) {
	if len(r.Blocks) > wire.MaxInventoryBlocks {
		return nil, status.Errorf(codes.InvalidArgument, "an inventory may list %d blocks at a time", wire.MaxInventoryBlocks)
	}
	t.mu.RLock()
	cluster, epoch, seq := t.state.Cluster(), t.state.Epoch(), t.state.Latest()
	dead, unaccounted := t.state.Judge(ident.Convert[ident.Block](r.Blocks))
	t.mu.RUnlock()
	if ident.Cluster(r.Cluster) != cluster {
		return nil, status.Error(codes.FailedPrecondition, "the disk belongs to another cluster")
	}
	return &wire.InventoryResponse{Epoch: uint64(epoch), Dead: ident.Convert[uint64](dead), Unaccounted: int64(unaccounted)}, t.settle(ctx, seq)
}
