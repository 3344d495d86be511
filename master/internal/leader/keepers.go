package leader

import (
	"cmp"
	"context"
	"math/bits"
	"slices"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/master/internal/placement"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// When a replica set moves, only the blocks that files name go along. A removed block stays on
// its disk for the grace period, and a reader that misses it at the set's new disks asks the leader
// which disks keep it. A disk that is drained hands such blocks over before it is safe to remove.

// maxKeptWords bounds what the leader remembers of one disk, at about a MiB.
const maxKeptWords = 1 << 15

// blockBitmap is a set of blocks, by words of 64 IDs.
type blockBitmap map[ident.Block]uint64

func (b blockBitmap) has(id ident.Block) bool { return b[id/64]&(1<<(id%64)) != 0 }

// keptBlocks are the removed blocks that a disk may still have. Each is remembered
// for between one and two grace periods, which needs no time for each.
type keptBlocks struct {
	recent, older blockBitmap
	handedOver    blockBitmap
	// overflowed means that the disk may keep any block, for that many more periods.
	overflowed int
}

func (k *keptBlocks) add(id ident.Block) {
	if k.recent == nil {
		k.recent = blockBitmap{}
	}
	if len(k.recent) < maxKeptWords {
		k.recent[id/64] |= 1 << (id % 64)
	} else {
		k.overflowed = 2
	}
}

func (k *keptBlocks) has(id ident.Block) bool { return k.recent.has(id) || k.older.has(id) }

func (k *keptBlocks) age() {
	if k.recent, k.older, k.overflowed = nil, k.recent, max(k.overflowed-1, 0); k.older == nil {
		k.handedOver = nil
	}
}

// toHandOver returns the blocks that have not been copied to another disk.
func (k *keptBlocks) toHandOver() (pending blockBitmap, count int64) {
	pending = blockBitmap{}
	for _, kept := range []blockBitmap{k.recent, k.older} {
		for word, present := range kept {
			if fresh := present &^ k.handedOver[word] &^ pending[word]; fresh != 0 {
				pending[word], count = pending[word]|fresh, count+int64(bits.OnesCount64(fresh))
			}
		}
	}
	return pending, count
}

func (t *Term) ageKeptBlocks() {
	if time.Since(t.keptAgedAt) > t.cfg.Grace {
		t.keptAgedAt = time.Now()
		for _, live := range t.disks {
			live.kept.age()
		}
	}
}

// keepers returns the disks that may have a removed block, and whether others may yet say that they do.
func (t *Term) keepers(id ident.Block) (replicas []*wire.Replica, unsure bool) {
	var guesses []*wire.Replica
	for disk, live := range t.disks {
		switch {
		case !live.up():
		case live.kept.has(id):
			replicas = append(replicas, t.replica(disk))
		case live.kept.overflowed > 0:
			guesses = append(guesses, t.replica(disk))
		case live.counted == nil:
			unsure = true
		}
	}
	byDisk := func(a, b *wire.Replica) int { return cmp.Compare(a.Disk, b.Disk) }
	slices.SortFunc(replicas, byDisk)
	slices.SortFunc(guesses, byDisk)
	replicas = append(replicas, guesses...)
	return replicas[:min(len(replicas), wire.MaxReplicas)], unsure || t.mustering()
}

func (t *Term) handOverLoop() {
	for retry.Sleep(t.ctx, mendInterval) == nil {
		var draining []ident.Disk
		t.mu.RLock()
		for id, live := range t.disks {
			if d, _ := t.state.Disk(id); d.Draining && live.up() {
				draining = append(draining, id)
			}
		}
		t.mu.RUnlock()
		for _, id := range draining {
			if err := t.handOver(t.ctx, id); err != nil && t.ctx.Err() == nil {
				t.cfg.Log.Info("copying removed blocks off a draining disk failed; retrying", "disk", id, "reason", rpc.Reason(err))
				_ = retry.Sleep(t.ctx, retryFailed)
			}
		}
	}
}

// handOver copies the removed blocks of a disk to the one with the most room.
func (t *Term) handOver(ctx context.Context, from ident.Disk) error {
	t.mu.RLock()
	live, source := t.disks[from], t.replica(from)
	var pending blockBitmap
	var target *wire.Replica
	if live != nil {
		pending, _ = live.kept.toHandOver()
		target = t.roomiest(live.report.ReclaimableBytes)
	}
	t.mu.RUnlock()
	if len(pending) == 0 {
		return nil
	}
	var blocks []uint64
	for word, present := range pending {
		for ; present != 0; present &= present - 1 {
			blocks = append(blocks, uint64(word)*64+uint64(bits.TrailingZeros64(present)))
		}
	}
	slices.Sort(blocks)
	var err error
	var copied uint32
	if target != nil { // where space is short, the grace period gives way
		err = t.inSteps(ctx, target, blocks, func(ctx context.Context, server wire.BlocksClient, blocks []uint64) (uint32, error) {
			reply, err := server.Copy(ctx, &wire.CopyRequest{
				Order: t.nextOrder(), Disk: target.Disk, Blocks: blocks, Sources: []*wire.Replica{source}, BytesPerSecond: t.cfg.RepairRate,
			})
			copied += reply.GetCopied()
			return reply.GetDone(), err
		})
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if copied > 0 || err != nil {
		t.inventoryRound++ // by which the target learns that they are to be deleted
	}
	if err != nil {
		return err
	}
	if live.kept.handedOver == nil {
		live.kept.handedOver = blockBitmap{}
	}
	for word, present := range pending {
		live.kept.handedOver[word] |= present
	}
	if to := t.disks[ident.Disk(target.GetDisk())]; to != nil {
		for _, block := range blocks {
			to.kept.add(ident.Block(block))
		}
	}
	return nil
}

// roomiest returns nil if that many bytes would leave every disk too full to keep removed blocks.
func (t *Term) roomiest(bytes int64) (best *wire.Replica) {
	const shortFraction = 8 // as in the chunkserver
	for d := range t.state.Disks() {
		m := t.member(d)
		if spare := m.FreeBytes - m.CapacityBytes/shortFraction; m.Health == placement.Healthy && spare > bytes {
			best, bytes = t.replica(d.ID), spare
		}
	}
	return best
}
