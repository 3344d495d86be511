package leader

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/internal/wake"
	"github.com/flatdfs/flatdfs/master/internal/placement"
)

const (
	mendInterval = 500 * time.Millisecond
	// mendRest is how many times its own duration planning waits, since it looks at every set.
	mendRest = 4
	// maxDiskJobs bounds the jobs that involve one disk, and maxJobs all of them.
	maxDiskJobs = 4
	maxJobs     = 256
	// A job that failed is tried again after this long, and one that found a block lost after that.
	retryFailed = 2 * time.Second
	retryLost   = time.Minute
)

// mender is the state of repair, draining, balancing and the removal of surplus
// copies. A set has at most one job at a time. Term.mu guards all of it; a new
// leader learns it again from the disks' inventories.
type mender struct {
	suspects map[ident.Set]bool         // a member may lack blocks
	checking map[ident.Set]bool         // were suspect when their job began
	holders  map[ident.Set][]ident.Disk // have blocks of the set without being members
	lost     map[ident.Set]int64        // blocks of which no good copy was found
	notUntil map[ident.Set]time.Time
	running  map[ident.Set][]ident.Disk // the disks that each job moves the set to
	orders   uint64                     // the number of the last one
	pending  int
	copied   int64
	wake     wake.Signal
}

func newMender() mender {
	return mender{
		suspects: map[ident.Set]bool{}, checking: map[ident.Set]bool{}, holders: map[ident.Set][]ident.Disk{}, lost: map[ident.Set]int64{},
		notUntil: map[ident.Set]time.Time{}, running: map[ident.Set][]ident.Disk{}, wake: wake.New(),
	}
}

func (m *mender) suspect(set ident.Set) { m.suspects[set] = true }

// retryNow is for when a disk has come up, which may have what was not to be found, or a user asks.
func (m *mender) retryNow() { clear(m.notUntil) }

func (m *mender) addHolder(set ident.Set, disk ident.Disk) {
	if !slices.Contains(m.holders[set], disk) {
		m.holders[set] = append(m.holders[set], disk)
		delete(m.notUntil, set)
	}
}

func (m *mender) forget(set ident.Set) {
	delete(m.suspects, set)
	delete(m.holders, set)
	delete(m.lost, set)
	delete(m.notUntil, set)
}

func (t *Term) mendLoop() {
	var jobs sync.WaitGroup
	defer jobs.Wait()
	tick := time.NewTicker(mendInterval)
	defer tick.Stop()
	for {
		select {
		case <-t.ctx.Done():
			return
		case <-tick.C:
		case <-t.mender.wake:
		}
		began := time.Now()
		for _, move := range t.startMoves() {
			jobs.Go(func() { t.runJob(t.ctx, move) })
		}
		_ = retry.Sleep(t.ctx, mendRest*time.Since(began))
	}
}

func (t *Term) startMoves() (started []placement.Move) {
	disks, sets, ready := t.mendable()
	if !ready {
		return nil
	}
	// Planning needs no lock: only jobs move sets, and a set with a job is passed over.
	slices.SortFunc(sets.all, func(a, b placement.Set) int { return cmp.Compare(a.ID, b.ID) })
	moves, needed := t.cfg.Policy.Repairs(disks, sets.all, 2*maxJobs)

	t.mu.Lock()
	defer t.mu.Unlock()
	m := &t.mender
	busy := map[ident.Disk]int{}
	for _, to := range m.running {
		for _, id := range to {
			busy[id]++
		}
	}
	for _, move := range moves {
		if sets.held[move.Set] || len(m.running) == maxJobs || slices.ContainsFunc(move.To, func(id ident.Disk) bool { return busy[id] >= maxDiskJobs }) {
			continue
		}
		for _, id := range move.To {
			busy[id]++
		}
		m.running[move.Set], started = move.To, append(started, move)
	}
	m.pending = max(needed, len(m.running))
	return started
}

type mendableSets struct {
	all  []placement.Set
	held map[ident.Set]bool // have a job, or wait to try again
}

// mendable shows the sets as they will be when the jobs under way are done.
func (t *Term) mendable() (disks []placement.Member, sets mendableSets, ready bool) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if !t.Serving() || t.mustering() {
		return nil, sets, false
	}
	m := &t.mender
	disks, sets.all = t.topology()
	sets.held = map[ident.Set]bool{}
	for i := range sets.all {
		set := &sets.all[i]
		to, running := m.running[set.ID]
		set.HeldElsewhere = slices.ContainsFunc(m.holders[set.ID], func(id ident.Disk) bool { return t.disks[id].up() })
		switch {
		case running:
			set.Disks, sets.held[set.ID] = to, true
		case time.Now().Before(m.notUntil[set.ID]):
			// One that has lost a block stays suspect for good, and must not hold up balancing.
			set.Suspect, sets.held[set.ID] = m.suspects[set.ID] && m.lost[set.ID] == 0, true
		default:
			set.Suspect = m.suspects[set.ID] || m.lost[set.ID] > 0 || t.hasDroppableSurplus(*set)
		}
	}
	return disks, sets, true
}

func (t *Term) hasDroppableSurplus(set placement.Set) bool {
	up := func(id ident.Disk) bool { return t.disks[id].up() }
	return slices.ContainsFunc(t.mender.holders[set.ID], up) && !slices.ContainsFunc(set.Disks, func(id ident.Disk) bool { return !up(id) })
}

func (t *Term) runJob(ctx context.Context, move placement.Move) {
	j := &job{Term: t, Move: move, notFound: map[ident.Block]bool{}}
	t.mu.RLock()
	lostBefore := t.mender.lost[move.Set]
	t.mu.RUnlock()
	err := j.run(ctx)
	t.mu.Lock()
	defer t.mu.Unlock()
	m := &t.mender
	wasSuspect := m.checking[move.Set]
	delete(m.running, move.Set)
	delete(m.checking, move.Set)
	switch lost := int64(len(t.stillLive(j.notFound))); {
	case err != nil:
		t.inventoryRound++ // to find what was copied in vain
		m.suspects[move.Set], m.notUntil[move.Set] = m.suspects[move.Set] || wasSuspect, time.Now().Add(retryFailed)
		if ctx.Err() == nil {
			t.cfg.Log.Info("copying a replica set failed; retrying", "set", move.Set, "reason", rpc.Reason(err))
		}
	case lost > 0:
		if lost != lostBefore {
			t.cfg.Log.Error("no disk that is up has a good copy of some blocks; run flatdfs fsck", "set", move.Set, "blocks", lost)
		}
		m.lost[move.Set], m.notUntil[move.Set] = lost, time.Now().Add(retryLost)
	default:
		delete(m.lost, move.Set)
		m.notUntil[move.Set] = time.Now().Add(mendInterval) // for the next heartbeats to show the result
		m.wake.Send()
	}
}

func (t *Term) stillLive(blocks map[ident.Block]bool) (live []ident.Block) {
	for block := range blocks {
		if _, ok := t.state.SetOf(block); ok {
			live = append(live, block)
		}
	}
	return live
}
