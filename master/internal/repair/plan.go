package repair

import (
	"cmp"
	"slices"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/placement"
)

// Planning looks at every set, so it is done in three steps, of which the long one needs no lock:
// Survey copies what planning needs, Plan chooses moves, and Start turns them into jobs.
// No set can move in between: only jobs move sets, and a set that has a job is passed over. A disk
// can fail or begin to drain, which is why a job looks at its disks again at each step.

const (
	// PlanInterval is how often the leader plans.
	PlanInterval = 500 * time.Millisecond
	// maxDiskJobs bounds the jobs that involve one disk, and maxJobs all of them.
	maxDiskJobs = 4
	maxJobs     = 256
)

// Survey shows the sets as they will be when the jobs under way are done.
type Survey struct {
	policy placement.Policy
	disks  []placement.Member
	sets   []placement.Set
	held   map[ident.Set]bool // have a job, or wait to try again
}

// Plan is the moves that are due, the most urgent first.
type Plan struct {
	moves  []placement.Move
	needed int // how many sets need a job, including those that did not fit in moves
}

// Survey only reads the state.
func (r *Repairer) Survey() Survey {
	s, now := Survey{policy: r.cfg.Policy, held: map[ident.Set]bool{}}, r.cfg.Now()
	s.disks, s.sets = r.disks.Topology()
	isDown := func(id ident.Disk) bool { return !r.disks.Up(id) }
	for i := range s.sets {
		set := &s.sets[i]
		set.HeldElsewhere = slices.ContainsFunc(r.holders[set.ID], r.disks.Up)
		switch to, running := r.running[set.ID]; {
		case running:
			set.Disks, s.held[set.ID] = to, true
		case now.Before(r.notUntil[set.ID]):
			// A suspect set holds up balancing. One that has lost a block would do so for good.
			set.Suspect, s.held[set.ID] = r.suspects[set.ID] && r.lost[set.ID] == 0, true
		default:
			canDropSurplus := set.HeldElsewhere && !slices.ContainsFunc(set.Disks, isDown)
			set.Suspect = r.suspects[set.ID] || r.lost[set.ID] > 0 || canDropSurplus
		}
	}
	return s
}

// Plan needs no lock.
func (s Survey) Plan() Plan {
	slices.SortFunc(s.sets, func(a, b placement.Set) int { return cmp.Compare(a.ID, b.ID) })
	moves, needed := s.policy.Repairs(s.disks, s.sets, 2*maxJobs)
	return Plan{slices.DeleteFunc(moves, func(move placement.Move) bool { return s.held[move.Set] }), needed}
}

// Start returns a job for each move of the plan that the limits leave room for. Each must be taken through to its End.
func (r *Repairer) Start(plan Plan) (jobs []*Job) {
	load := map[ident.Disk]int{}
	for _, to := range r.running {
		for _, id := range to {
			load[id]++
		}
	}
	isBusy := func(id ident.Disk) bool { return load[id] >= maxDiskJobs }
	for _, move := range plan.moves {
		if len(r.running) == maxJobs || slices.ContainsFunc(move.To, isBusy) {
			continue
		}
		for _, id := range move.To {
			load[id]++
		}
		r.running[move.Set] = move.To
		jobs = append(jobs, &Job{
			repairer: r, Move: move, lostBefore: r.lost[move.Set], notFound: map[ident.Block]bool{},
		})
	}
	r.progress.PendingSets = max(plan.needed, len(r.running))
	return jobs
}
