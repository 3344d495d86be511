package leader

import (
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/master/internal/collect"
	"github.com/flatdfs/flatdfs/master/internal/repair"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// handOverLoop copies removed blocks that are still within their grace period off the disks that are draining.
func (t *Term) handOverLoop() {
	for retry.Sleep(t.ctx, repair.PlanInterval) == nil {
		var draining []ident.Disk
		t.cluster.read(func() { draining = t.cluster.collector.Draining() })
		for _, id := range draining {
			if err := t.handOver(id); err != nil && t.ctx.Err() == nil {
				t.cfg.Log.Info("copying removed blocks off a draining disk failed; retrying",
					"disk", id, "reason", rpc.Reason(err))
				_ = retry.Sleep(t.ctx, repair.RetryFailed)
			}
		}
	}
}

func (t *Term) handOver(from ident.Disk) (err error) {
	c, due := t.cluster, false
	var h collect.HandOver
	var order copyOrder
	c.read(func() {
		h, due = c.collector.NextHandOver(from)
		order = copyOrder{target: c.replica(h.To), sources: []*wire.Replica{c.replica(from)}}
	})
	if !due {
		return nil
	}
	var copied int64
	if h.To != 0 {
		count := func(reply *wire.CopyResponse) { copied += int64(reply.Copied) }
		err = t.orders.copy(t.ctx, order, ident.Convert[uint64](h.Blocks()), count)
	}
	c.write(func() { c.collector.HandedOver(h, copied, err) })
	return err
}
