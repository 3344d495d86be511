package repair

import (
	"errors"
	"slices"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/placement"
)

const (
	// RetryFailed is the wait before a job that failed is tried again, and retryLost that after one that
	// found a block lost.
	RetryFailed = 2 * time.Second
	retryLost   = time.Minute
)

var errTargetDown = errors.New("a disk that the set should move to is down or draining")

// Job puts a set's blocks on the disks To, in an order that loses nothing:
//
//  1. Begin seals the set if its disks change, so that its blocks can only become fewer.
//  2. Every disk in To that is up fetches what it lacks. The leader reports that to Copied.
//  3. SwitchMembers makes those the set's disks, with one row in the log.
//  4. If each of them has every block, the other disks drop theirs. The leader reports that to Dropped.
//
// What Begin and SwitchMembers change must be durable before their orders are sent. After
// the last step, or after the first error, the leader calls End.
type Job struct {
	placement.Move
	// Blocks are the set's blocks as of Begin. Every order is about all of them.
	Blocks []ident.Block

	repairer   *Repairer
	from       []ident.Disk
	targets    int  // how many disks in To were up, and got an order
	drops      bool // some disk will give up its copies
	copied     int64
	notFound   map[ident.Block]bool
	lostBefore int64
}

// Copy is an order: have Target fetch, from any of Sources, those of the job's blocks that it lacks.
type Copy struct {
	Target  ident.Disk
	Sources []ident.Disk
	// Verify also has it read and check the blocks that it already has.
	Verify bool
}

func (j *Job) leaves(id ident.Disk) bool { return !slices.Contains(j.To, id) }
func (j *Job) joins(id ident.Disk) bool  { return !slices.Contains(j.from, id) }

// Begin returns the orders to copy.
func (j *Job) Begin() (orders []Copy, err error) {
	r := j.repairer
	set, _ := r.state.Set(j.Set)
	j.from = set.Disks
	having := slices.Concat(set.Disks, r.holders[j.Set])
	j.drops = slices.ContainsFunc(having, j.leaves)
	for _, id := range j.To {
		if !r.disks.Up(id) || r.disks.Failed(id) {
			if j.joins(id) {
				return nil, errTargetDown
			}
			continue
		}
		sources := slices.DeleteFunc(slices.Clone(having), func(s ident.Disk) bool { return s == id || !r.disks.Up(s) })
		// Before any copy is dropped, the new disks verify theirs. If no disk is new, all that stay do.
		verify := j.drops && (j.joins(id) || !slices.ContainsFunc(j.To, j.joins))
		orders = append(orders, Copy{Target: id, Sources: sources, Verify: verify})
	}
	j.targets, r.checking[j.Set] = len(orders), r.suspects[j.Set]
	delete(r.suspects, j.Set)
	if !slices.Equal(j.To, j.from) {
		r.state.Seal(j.Set)
	}
	j.Blocks = r.state.Blocks(j.Set)
	return orders, nil
}

// Copied takes a target's reply: how many blocks it fetched, and those that no source had.
func (j *Job) Copied(count int64, notFound []ident.Block) {
	j.copied += count
	j.repairer.progress.CopiedBlocks += count
	for _, block := range notFound {
		j.notFound[block] = true
	}
}

// MadeCopies reports whether any block was fetched.
func (j *Job) MadeCopies() bool { return j.copied > 0 }

// lost counts the blocks that were not found, and that a file still names.
func (j *Job) lost() (count int64) {
	for block := range j.notFound {
		if _, named := j.repairer.state.SetOf(block); named {
			count++
		}
	}
	return count
}

// SwitchMembers moves the set. It returns the disks that are to drop their copies of its blocks.
func (j *Job) SwitchMembers() (surplus []ident.Disk, err error) {
	r := j.repairer
	for _, id := range j.To {
		if j.joins(id) && r.disks.Health(id) != placement.Healthy {
			return nil, errTargetDown
		}
	}
	lost, moves := j.lost() > 0, !slices.Equal(j.To, j.from)
	if lost {
		// A disk that was to leave may still yield the lost block later. It stays a member if it is draining,
		// so that nobody is told that it is safe to remove, and also if no other disk takes its place.
		shrinks := len(j.To) < len(j.from)
		for _, id := range j.from {
			if d, _ := r.state.Disk(id); j.leaves(id) && (d.Draining || shrinks) {
				j.To = append(slices.Clip(j.To), id)
			}
		}
	}
	if moves && !slices.Equal(j.To, j.from) {
		r.state.MoveSet(j.Set, j.To)
	}
	// A former member stays a holder. If it is down, it may return with a block that nobody else has.
	holders := slices.Concat(r.holders[j.Set], j.from)
	delete(r.holders, j.Set)
	complete := !lost && j.targets == len(j.To)
	for _, id := range holders {
		if !j.leaves(id) {
			continue
		}
		if r.AddHolder(j.Set, id); j.drops && complete && r.disks.Up(id) {
			surplus = append(surplus, id)
		}
	}
	if lost {
		r.lost[j.Set] = max(r.lost[j.Set], 1) // status shows the loss from this record on, not only after End
	}
	return surplus, nil
}

// Dropped takes the outcome of an order to drop, and returns an error if the job has failed.
// A failed disk cannot drop anything, and is no longer counted as a holder.
func (j *Job) Dropped(holder ident.Disk, err error) error {
	r := j.repairer
	if err != nil && !r.disks.Failed(holder) {
		return err
	}
	r.holders[j.Set] = slices.DeleteFunc(r.holders[j.Set], func(id ident.Disk) bool { return id == holder })
	return nil
}

// End frees the set for its next job. err is why the job stopped early, or nil.
// It returns how many blocks are lost, and whether that number differs from the one before the job.
func (j *Job) End(err error) (lost int64, changed bool) {
	r, now := j.repairer, j.repairer.cfg.Now()
	wasSuspect := r.checking[j.Set]
	delete(r.running, j.Set)
	delete(r.checking, j.Set)
	switch lost = j.lost(); {
	case err != nil:
		r.suspects[j.Set], r.notUntil[j.Set] = r.suspects[j.Set] || wasSuspect, now.Add(RetryFailed)
		return 0, false
	case lost > 0:
		r.lost[j.Set], r.notUntil[j.Set] = lost, now.Add(retryLost)
	default:
		delete(r.lost, j.Set)
		r.notUntil[j.Set] = now.Add(PlanInterval) // for the next heartbeats to show the result
	}
	return lost, lost != j.lostBefore
}
