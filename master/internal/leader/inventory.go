package leader

import (
	"context"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// ScheduleInventory gives a chunkserver the next free turn.
func (t *Term) ScheduleInventory(r *wire.ScheduleInventoryRequest) *wire.ScheduleInventoryResponse {
	reply, disks := new(wire.ScheduleInventoryResponse), r.Disks[:min(len(r.Disks), maxServerDisks)]
	t.cluster.write(func() { reply.WaitNanos = int64(t.cluster.collector.Schedule(ident.Convert[ident.Disk](disks))) })
	return reply
}

// Inventory tells a chunkserver which of its blocks are dead, and tells repair what the disk lacks or has too much of.
func (t *Term) Inventory(ctx context.Context, r *wire.InventoryRequest) (reply *wire.InventoryResponse, err error) {
	if len(r.Blocks) > wire.MaxListedBlocks {
		return nil, status.Errorf(codes.InvalidArgument,
			"an inventory may list %d blocks at a time", wire.MaxListedBlocks)
	}
	c := t.cluster
	err = t.committer.durably(ctx, func() error {
		found, err := c.collector.Inventory(r)
		if err != nil {
			return status.Error(codes.FailedPrecondition, err.Error())
		}
		c.repair.Suspect(found.Short...)
		for _, set := range found.Surplus {
			c.repair.AddHolder(set, ident.Disk(r.Disk))
		}
		reply = &wire.InventoryResponse{
			Epoch: uint64(c.state.Epoch()), Unaccounted: found.Unaccounted,
			Dead: ident.Convert[uint64](found.Dead), Undecided: ident.Convert[uint64](found.Undecided),
		}
		return nil
	})
	return reply, err
}
