package leader

import (
	"context"
	"errors"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	// orderTimeout is well above the few seconds after which a chunkserver answers with what it has done so far.
	orderTimeout = 20 * time.Second
	// upPoll is how often a call to a chunkserver checks that its heartbeats still arrive.
	upPoll = 500 * time.Millisecond
)

var errNoProgress = errors.New("the chunkserver makes no progress")

// orderSender makes the leader's calls to chunkservers. Its methods must be called without the cluster's lock.
type orderSender struct {
	cluster *cluster
	serving func() bool
	servers rpc.Chunkservers
	rate    int64  // bytes a second that one disk may copy
	sent    uint64 // the number of the last order; guarded by the cluster's lock
}

// next numbers an order, so that a chunkserver can refuse one that is outdated or from an earlier leader.
func (o *orderSender) next() (order *wire.Order) {
	o.cluster.write(func() {
		o.sent++
		order = &wire.Order{Epoch: uint64(o.cluster.state.Epoch()), Number: o.sent}
	})
	return order
}

// copyOrder has target fetch, from any of sources, the blocks that it lacks.
type copyOrder struct {
	target  *wire.Replica
	sources []*wire.Replica
	verify  bool
}

// copy passes each of the target's replies to progress.
func (o *orderSender) copy(ctx context.Context, c copyOrder, blocks []uint64, progress func(*wire.CopyResponse)) error {
	return o.inSteps(ctx, c.target, blocks, func(ctx context.Context, s wire.BlocksClient, b []uint64) (uint32, error) {
		reply, err := s.Copy(ctx, &wire.CopyRequest{
			Order: o.next(), Disk: c.target.Disk, Blocks: b,
			Sources: c.sources, Verify: c.verify, BytesPerSecond: o.rate,
		})
		if err == nil {
			progress(reply)
		}
		return reply.GetDone(), err
	})
}

// drop has a disk delete its copies of blocks.
func (o *orderSender) drop(ctx context.Context, disk *wire.Replica, blocks []uint64) error {
	return o.inSteps(ctx, disk, blocks, func(ctx context.Context, s wire.BlocksClient, b []uint64) (uint32, error) {
		_, err := s.Drop(ctx, &wire.DropRequest{Order: o.next(), Disk: disk.Disk, Blocks: b})
		return uint32(len(b)), err
	})
}

// check asks a disk which blocks it lacks. With deep, the disk also reads them to find those that are damaged.
func (o *orderSender) check(
	ctx context.Context, disk *wire.Replica, blocks []uint64, deep bool,
) (missing, damaged []uint64, err error) {
	err = o.inSteps(ctx, disk, blocks, func(ctx context.Context, s wire.BlocksClient, b []uint64) (uint32, error) {
		reply, err := s.Check(ctx, &wire.CheckRequest{Disk: disk.Disk, Blocks: b, Deep: deep})
		missing, damaged = append(missing, reply.GetMissing()...), append(damaged, reply.GetDamaged()...)
		return reply.GetDone(), err
	})
	return missing, damaged, err
}

// step makes one call about some blocks, and returns how many of them, from the first on, the server has dealt with.
type step func(context.Context, wire.BlocksClient, []uint64) (done uint32, err error)

// inSteps has a disk's server work through a list of blocks, for as long as this master leads.
func (o *orderSender) inSteps(ctx context.Context, disk *wire.Replica, blocks []uint64, do step) error {
	for len(blocks) > 0 {
		if !o.serving() {
			return ErrNotLeader
		}
		done, n := uint32(0), min(len(blocks), wire.MaxListedBlocks)
		err := o.call(ctx, disk, orderTimeout, func(ctx context.Context, server wire.BlocksClient) (err error) {
			done, err = do(ctx, server, blocks[:n])
			return err
		})
		if err != nil {
			return err
		}
		if done == 0 || int(done) > n {
			return errNoProgress
		}
		blocks = blocks[done:]
	}
	return nil
}

// call calls a disk's server, and gives up early if its heartbeats stop.
func (o *orderSender) call(
	ctx context.Context, disk *wire.Replica, timeout time.Duration, do func(context.Context, wire.BlocksClient) error,
) error {
	conn, err := o.servers.Conn(disk.Address, 0)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	go func() {
		for up := true; up && retry.Sleep(ctx, upPoll) == nil; {
			o.cluster.read(func() { up = o.cluster.disks.Up(ident.Disk(disk.Disk)) })
		}
		cancel()
	}()
	return do(ctx, conn.Orders)
}
