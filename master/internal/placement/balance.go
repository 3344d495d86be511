package placement

import (
	"cmp"
	"slices"
)

// Two disks are balanced when their utilisations (the fraction of the capacity that is in use) differ by more
// than balanceOfMean times the mean utilisation. In a nearly empty cluster, random placement causes such
// differences all the time. So the difference must also exceed the smaller of balanceOfSize, as a fraction of
// the capacity, and balanceOfSmallMean times the mean.
const (
	balanceOfMean      = 0.1
	balanceOfSize      = 0.002
	balanceOfSmallMean = 0.25
)

// balance first spreads the copies of each set as widely as possible, and then evens out the disks.
func (pl *planner) balance(sets []Set, limit int) []Move {
	whole := slices.DeleteFunc(slices.Clone(sets), func(set Set) bool {
		members, drop := pl.divide(set)
		return len(members) != pl.Replicas || len(drop) > 0
	})
	if moves := pl.spread(whole, limit); len(moves) > 0 {
		return moves
	}
	return pl.even(whole, limit)
}

// spread moves a copy that shares a node or a zone with another copy of its set to a disk further away.
func (pl *planner) spread(sets []Set, limit int) (moves []Move) {
	zones, nodes := map[string]bool{}, map[string]bool{}
	for _, d := range pl.healthy {
		zones[d.Zone], nodes[d.Node] = true, true
	}
	for _, set := range sets {
		if len(moves) == limit {
			break
		}
		members, _ := pl.divide(set)
		from := members[pl.leastUseful(members)]
		others := pl.others(set, from)
		before, _ := sharing(plain(others), from.Disk)
		if crowded := before >= sameNode && len(nodes) > 1 || before > 0 && len(zones) > 1; !crowded {
			continue
		}
		if to := pl.target(set, others); to != nil && widening(others, from, to) > 0 {
			moves = append(moves, move(set, from, to))
		}
	}
	return moves
}

// even moves sets off the fullest disks, large sets first.
//
// Balancing cannot oscillate. Each move leaves both disks emptier than the fuller one was. So the list of all
// utilisations, sorted from the fullest down, gets lexicographically smaller with each move, and the moves
// come to an end. No disk is both a source and a target in one plan, so this holds even if only some of the
// plan's moves are carried out.
func (pl *planner) even(sets []Set, limit int) (moves []Move) {
	if len(pl.healthy) == 0 {
		return nil
	}
	fullestFirst := func(a, b *load) int { return cmp.Compare(b.share(0), a.share(0)) }
	threshold, least := pl.threshold(), slices.MaxFunc(pl.healthy, fullestFirst).share(0)
	sources := slices.DeleteFunc(slices.Clone(pl.healthy), func(d *load) bool { return d.share(0)-least <= threshold })
	if len(sources) == 0 {
		return nil
	}
	slices.SortStableFunc(sets, func(a, b Set) int { return cmp.Compare(b.Bytes, a.Bytes) })
	untried := map[*load][]int{}
	for i, set := range sets {
		for _, id := range set.Disks {
			untried[pl.disks[id]] = append(untried[pl.disks[id]], i)
		}
	}
	moved, gave, took := make([]bool, len(sets)), map[*load]bool{}, map[*load]bool{}
	for len(sources) > 0 && len(moves) < limit {
		from := slices.MinFunc(sources, fullestFirst)
		if len(untried[from]) == 0 || took[from] || from.share(0)-least <= threshold {
			sources = slices.DeleteFunc(sources, func(d *load) bool { return d == from })
			continue
		}
		i := untried[from][0]
		untried[from] = untried[from][1:]
		set, others := sets[i], pl.others(sets[i], from)
		to := pl.target(set, others)
		if to == nil || widening(others, from, to) < 0 ||
			from.share(0)-to.share(0) <= threshold || from.share(0)-to.share(set.Bytes) <= threshold/2 {
			continue
		}
		if moved[i] || gave[to] {
			// This move conflicts with an earlier one. Leave it to the next plan, and stop here,
			// so that no emptier disk gives up a set first.
			break
		}
		moves, moved[i], gave[from], took[to] = append(moves, move(set, from, to)), true, true, true
	}
	return moves
}

// threshold returns by how much the utilisations of two disks may differ before they are balanced.
func (pl *planner) threshold() float64 {
	var all load
	for _, d := range pl.healthy {
		all.bytes, all.CapacityBytes = all.bytes+d.bytes, all.CapacityBytes+d.CapacityBytes
	}
	mean := all.share(0)
	return max(mean*balanceOfMean, min(balanceOfSize, mean*balanceOfSmallMean))
}

// others returns the members of a set but one.
func (pl *planner) others(set Set, but *load) (members []*load) {
	for _, id := range set.Disks {
		if id != but.ID {
			members = append(members, pl.disks[id])
		}
	}
	return members
}

// widening scores moving a copy from one disk to another. It is positive if the copy then shares fewer nodes
// and zones with the other members, and negative if it shares more.
func widening(others []*load, from, to *load) (score int) {
	for _, m := range others {
		score += closeness(m.Disk, from.Disk) - closeness(m.Disk, to.Disk)
	}
	return score
}

// move returns the Move of one copy of a set, and updates both disks' loads as if it were done.
func move(set Set, from, to *load) Move {
	from.bytes, to.bytes, to.FreeBytes = from.bytes-set.Bytes, to.bytes+set.Bytes, to.FreeBytes-set.Bytes
	disks := slices.Clone(set.Disks)
	disks[slices.Index(disks, from.ID)] = to.ID
	return Move{Set: set.ID, To: disks}
}
