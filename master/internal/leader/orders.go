package leader

import (
	"context"
	"errors"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// orderTimeout is well above the few seconds after which a chunkserver answers with what it has done.
const orderTimeout = 20 * time.Second

var errNoProgress = errors.New("the chunkserver makes no progress")

func (t *Term) nextOrder() *wire.Order {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.mender.orders++
	return &wire.Order{Epoch: uint64(t.state.Epoch()), Number: t.mender.orders}
}

// inSteps has a disk's server work through a list of blocks. Each step says how many it has dealt with.
func (t *Term) inSteps(ctx context.Context, disk *wire.Replica, blocks []uint64, step func(context.Context, wire.BlocksClient, []uint64) (uint32, error)) error {
	for len(blocks) > 0 {
		if !t.Serving() {
			return ErrNotLeader
		}
		done, n := uint32(0), min(len(blocks), wire.MaxListedBlocks)
		err := t.ask(ctx, disk, orderTimeout, func(ctx context.Context, server wire.BlocksClient) (err error) {
			done, err = step(ctx, server, blocks[:n])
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

// ask calls a disk's server, and gives up early if its heartbeats stop.
func (t *Term) ask(ctx context.Context, disk *wire.Replica, timeout time.Duration, call func(context.Context, wire.BlocksClient) error) error {
	conn, err := t.servers.Conn(disk.Address, 0)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	go func() {
		for up := true; up && retry.Sleep(ctx, mendInterval) == nil; {
			t.mu.RLock()
			up = t.disks[ident.Disk(disk.Disk)].up()
			t.mu.RUnlock()
		}
		cancel()
	}()
	return call(ctx, conn.Orders)
}
