package leader

import (
	"context"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/diskmon"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// checkClaim finds out for the monitor whether a server that claims a disk has all of that disk's blocks.
func (t *Term) checkClaim(check diskmon.Check) {
	var err error
	for _, set := range check.Sets {
		var blocks []ident.Block
		t.cluster.read(func() { blocks = t.cluster.state.Blocks(set) })
		if err = t.orders.hasAll(t.ctx, check, ident.Convert[uint64](blocks)); err != nil {
			break
		}
	}
	t.cluster.write(func() { t.cluster.disks.Checked(check, err) })
}

// hasAll does without inSteps, which gives up on a disk that is down. A disk that is claimed always is.
func (o *orderSender) hasAll(ctx context.Context, check diskmon.Check, blocks []uint64) error {
	conn, err := o.servers.Conn(check.Address, 0)
	if err != nil {
		return err
	}
	for len(blocks) > 0 {
		asking, cancel := context.WithTimeout(ctx, orderTimeout)
		asked := blocks[:min(len(blocks), wire.MaxListedBlocks)]
		reply, err := conn.Orders.Check(asking, &wire.CheckRequest{Disk: uint64(check.Disk), Blocks: asked})
		switch cancel(); {
		case err != nil:
			return err
		case len(reply.Missing) > 0:
			return diskmon.ErrLacksBlock
		case reply.Done == 0 || int(reply.Done) > len(asked):
			return errNoProgress
		}
		blocks = blocks[reply.Done:]
	}
	return nil
}
