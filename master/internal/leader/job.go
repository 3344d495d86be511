package leader

import (
	"context"
	"errors"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/placement"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// job puts a set's blocks on the disks To, in an order that loses nothing:
//
//  1. If the set's disks change, it is sealed, so that its blocks can only become fewer.
//  2. Every disk in To that is up fetches what it lacks, from any disk that may have it.
//  3. One record makes those the set's disks.
//  4. If each of them has every block, the other disks drop theirs.
//
// Repair, draining, balancing and the replacement of a damaged copy are all this one job.
type job struct {
	*Term
	placement.Move
	from     []ident.Disk
	drops    bool // some disk will give up its copies
	moves    bool
	copied   int64
	blocks   []uint64
	sources  []*wire.Replica
	targets  []*wire.Replica
	notFound map[ident.Block]bool
}

var errTargetDown = errors.New("a disk that the set should move to is down or draining")

func (j *job) run(ctx context.Context) error {
	if err := j.durably(ctx, j.begin); err != nil {
		return err
	}
	var copies errgroup.Group
	for _, target := range j.targets {
		copies.Go(func() error { return j.copyTo(ctx, target) })
	}
	if err := copies.Wait(); err != nil {
		return err
	}
	var surplus []*wire.Replica
	if err := j.durably(ctx, func() (err error) { surplus, err = j.finish(); return err }); err != nil {
		return err
	}
	for _, holder := range surplus {
		if err := j.dropFrom(ctx, holder); err != nil {
			return err
		}
	}
	return nil
}

func (j *job) begin() error {
	set, _ := j.state.Set(j.Set)
	for _, id := range j.To {
		if live := j.disks[id]; live.up() && live.report.Failure == "" {
			j.targets = append(j.targets, j.replica(id))
		} else if !slices.Contains(set.Disks, id) {
			return errTargetDown
		}
	}
	j.from, j.drops = set.Disks, slices.ContainsFunc(slices.Concat(set.Disks, j.mender.holders[j.Set]), j.leaves)
	j.mender.checking[j.Set] = j.mender.suspects[j.Set]
	delete(j.mender.suspects, j.Set)
	if j.moves = !slices.Equal(j.To, set.Disks); j.moves {
		j.state.Seal(j.Set)
	}
	j.blocks = ident.Convert[uint64](j.state.Blocks(j.Set))
	for _, id := range slices.Concat(set.Disks, j.mender.holders[j.Set]) {
		if j.disks[id].up() {
			j.sources = append(j.sources, j.replica(id))
		}
	}
	return nil
}

func (j *job) leaves(id ident.Disk) bool { return !slices.Contains(j.To, id) }
func (j *job) joins(id ident.Disk) bool  { return !slices.Contains(j.from, id) }

// verifies makes sure that no copy is dropped before one that stays has just been read: on the new disks, or else on all.
func (j *job) verifies(target *wire.Replica) bool {
	return j.drops && (j.joins(ident.Disk(target.Disk)) || !slices.ContainsFunc(j.To, j.joins))
}

func (j *job) copyTo(ctx context.Context, target *wire.Replica) error {
	sources := slices.DeleteFunc(slices.Clone(j.sources), func(r *wire.Replica) bool { return r.Disk == target.Disk })
	return j.inSteps(ctx, target, j.blocks, func(ctx context.Context, server wire.BlocksClient, blocks []uint64) (uint32, error) {
		reply, err := server.Copy(ctx, &wire.CopyRequest{
			Order: j.nextOrder(), Disk: target.Disk, Blocks: blocks, Sources: sources, Verify: j.verifies(target), BytesPerSecond: j.cfg.RepairRate,
		})
		j.mu.Lock()
		defer j.mu.Unlock()
		j.copied, j.mender.copied = j.copied+int64(reply.GetCopied()), j.mender.copied+int64(reply.GetCopied())
		for _, block := range reply.GetNotFound() {
			j.notFound[ident.Block(block)] = true
		}
		return reply.GetDone(), err
	})
}

// finish moves the set, and returns the disks whose copies can go.
func (j *job) finish() (surplus []*wire.Replica, err error) {
	m := &j.mender
	for _, id := range j.To {
		if d, _ := j.state.Disk(id); j.joins(id) && j.member(d).Health != placement.Healthy {
			return nil, errTargetDown
		}
	}
	lost := len(j.stillLive(j.notFound)) > 0
	if lost {
		// A disk that is about to be removed for good, or is not being replaced, may yet yield the block.
		replaced := len(j.To) >= len(j.from)
		for _, id := range j.from {
			if d, _ := j.state.Disk(id); j.leaves(id) && (d.Draining || !replaced) {
				j.To = append(slices.Clip(j.To), id)
			}
		}
	}
	if j.moves && !slices.Equal(j.To, j.from) {
		j.state.MoveSet(j.Set, j.To)
	}
	// A disk that is replaced stays a holder. If it is down, it may return with a block that nobody else has.
	holders := slices.DeleteFunc(slices.Concat(m.holders[j.Set], j.from), func(id ident.Disk) bool { return !j.leaves(id) })
	if j.copied > 0 {
		j.inventoryRound++ // a block that died during the job may have been copied after the order to drop it
	}
	delete(m.holders, j.Set)
	for _, id := range holders {
		if m.addHolder(j.Set, id); j.drops && !lost && len(j.targets) == len(j.To) && j.disks[id].up() {
			surplus = append(surplus, j.replica(id))
		}
	}
	if lost {
		m.lost[j.Set] = max(m.lost[j.Set], 1) // from this record on, not only once the job has ended
	}
	return surplus, nil
}

func (j *job) dropFrom(ctx context.Context, holder *wire.Replica) error {
	err := j.inSteps(ctx, holder, j.blocks, func(ctx context.Context, server wire.BlocksClient, blocks []uint64) (uint32, error) {
		_, err := server.Drop(ctx, &wire.DropRequest{Order: j.nextOrder(), Disk: holder.Disk, Blocks: blocks})
		return uint32(len(blocks)), err
	})
	j.mu.Lock()
	defer j.mu.Unlock()
	if err == nil || j.disks[ident.Disk(holder.Disk)].failed() {
		m := &j.mender
		m.holders[j.Set] = slices.DeleteFunc(m.holders[j.Set], func(id ident.Disk) bool { return id == ident.Disk(holder.Disk) })
		return nil
	}
	return err
}
