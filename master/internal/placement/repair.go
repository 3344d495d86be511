package placement

import (
	"cmp"
	"math"
	"slices"

	"github.com/flatdfs/flatdfs/internal/ident"
)

// Health is the state of a disk, as far as placement cares. Larger values are better.
type Health int

const (
	// Gone disks are down, and are no longer waited for.
	Gone Health = iota
	// Away disks are down, and may only be restarting.
	Away
	// Leaving disks can be read, but are draining or have failed.
	Leaving
	// Healthy disks take copies.
	Healthy
)

// Member is a disk as repair sees it.
type Member struct {
	Disk
	CapacityBytes int64
	// ReadyBytes is the part of FreeBytes that needs no delete and no compaction first.
	ReadyBytes int64
	Health     Health
}

// Set is a replica set that holds blocks.
type Set struct {
	ID    ident.Set
	Disks []ident.Disk
	Bytes int64 // that one copy takes on a disk
	// Suspect says that a member may lack some of the blocks.
	Suspect bool
	// HeldElsewhere says that a disk that is up has blocks of the set without being a member.
	HeldElsewhere bool
}

// Move orders that a set's blocks be on the disks in To. For a Suspect set these may be its present disks,
// and the move then only fills in missing copies.
type Move struct {
	Set ident.Set
	To  []ident.Disk
}

type planner struct {
	Policy
	disks   map[ident.Disk]*load
	healthy []*load
}

// load is a disk with what it will hold once the moves so far are done.
type load struct {
	Member
	bytes int64
}

func (l *load) share(more int64) float64 {
	return float64(l.bytes+more) / float64(max(l.CapacityBytes, 1))
}

func (p Policy) planner(disks []Member, sets []Set) *planner {
	pl := &planner{Policy: p, disks: map[ident.Disk]*load{}}
	for _, d := range disks {
		if pl.disks[d.ID] = (&load{Member: d}); d.Health == Healthy {
			pl.healthy = append(pl.healthy, pl.disks[d.ID])
		}
	}
	slices.SortFunc(pl.healthy, func(a, b *load) int { return cmp.Compare(a.ID, b.ID) })
	for _, set := range sets {
		for _, id := range set.Disks {
			if pl.disks[id] == nil {
				pl.disks[id] = &load{Member: Member{Disk: Disk{ID: id}}}
			}
			pl.disks[id].bytes += set.Bytes
		}
	}
	return pl
}

// Repairs returns up to limit moves that bring sets to the wanted number of copies, starting with the sets
// that have the fewest. needed is how many sets need a move, including those beyond the limit. If no set
// needs repair and no disk is Away, it returns moves that balance the disks instead.
func (p Policy) Repairs(disks []Member, sets []Set, limit int) (moves []Move, needed int) {
	pl := p.planner(disks, sets)
	type need struct {
		Set
		copies int
	}
	var needs []need
	for _, set := range sets {
		keep, drop := pl.divide(set)
		copies := pl.readable(set)
		hasSource := copies > 0 || set.HeldElsewhere
		if hasSource && (set.Suspect || len(drop) > 0 || len(keep) != p.Replicas) {
			needs = append(needs, need{set, copies})
		}
	}
	slices.SortFunc(needs, func(a, b need) int {
		return cmp.Or(cmp.Compare(a.copies, b.copies), cmp.Compare(a.ID, b.ID))
	})
	for i, n := range needs {
		if len(moves) == limit {
			return moves, len(moves) + len(needs) - i
		}
		if to := pl.repair(n.Set); n.Suspect || !slices.Equal(to, n.Disks) {
			moves = append(moves, Move{Set: n.ID, To: to})
		}
	}
	if len(moves) == 0 && !slices.ContainsFunc(disks, func(d Member) bool { return d.Health == Away }) {
		moves = pl.balance(sets, limit)
	}
	return moves, len(moves)
}

func (pl *planner) readable(set Set) (copies int) {
	for _, id := range set.Disks {
		if pl.disks[id].Health >= Leaving {
			copies++
		}
	}
	return copies
}

// divide splits a set's members into those that count as a copy, and those that should be replaced because
// they are Gone, Leaving, or on the same server as another. drop is sorted with the healthiest first.
func (pl *planner) divide(set Set) (keep, drop []*load) {
	for _, id := range set.Disks {
		d := pl.disks[id]
		sameServer := func(k *load) bool { return k.Server == d.Server }
		if d.Health == Gone || d.Health == Leaving || slices.ContainsFunc(keep, sameServer) {
			drop = append(drop, d)
		} else {
			keep = append(keep, d)
		}
	}
	slices.SortStableFunc(drop, func(a, b *load) int { return cmp.Compare(b.Health, a.Health) })
	return keep, drop
}

// repair returns the disks that a set should have. A member for which there is no replacement stays, since
// its copy is better than none.
func (pl *planner) repair(set Set) []ident.Disk {
	keep, drop := pl.divide(set)
	for len(keep) < pl.Replicas {
		target := pl.target(set, keep)
		if target == nil {
			break
		}
		target.bytes, target.FreeBytes = target.bytes+set.Bytes, target.FreeBytes-set.Bytes
		keep = append(keep, target)
	}
	// A surplus copy is dropped only if all the remaining members are healthy, so that their copies can be checked.
	allUp := func(members []*load) bool {
		return !slices.ContainsFunc(members, func(d *load) bool { return d.Health != Healthy })
	}
	for len(keep) > pl.Replicas {
		i := pl.leastUseful(keep)
		rest := slices.Delete(slices.Clone(keep), i, i+1)
		if !allUp(rest) {
			break
		}
		keep[i].bytes, keep = keep[i].bytes-set.Bytes, rest
	}
	missing := pl.Replicas - len(keep)
	for _, d := range drop {
		if missing > 0 || d.Health >= Leaving && !allUp(keep) {
			keep, missing = append(keep, d), missing-1
		}
	}
	// Members that stay keep their order, so that the result equals set.Disks if nothing can be done for the set.
	var to []ident.Disk
	for _, id := range set.Disks {
		if slices.Contains(keep, pl.disks[id]) {
			to = append(to, id)
		}
	}
	for _, d := range keep {
		if !slices.Contains(to, d.ID) {
			to = append(to, d.ID)
		}
	}
	return to
}

func plain(members []*load) []Disk {
	disks := make([]Disk, len(members))
	for i, m := range members {
		disks[i] = m.Disk
	}
	return disks
}

// target returns the best disk for a new copy of a set, or nil if none has room. It prefers the disk that
// shares the fewest failure domains with the members, and among those the emptiest.
func (pl *planner) target(set Set, members []*load) (best *load) {
	others, bestShared := plain(members), math.MaxInt
	for _, d := range pl.healthy {
		shared, ok := sharing(others, d.Disk)
		if !ok || d.FreeBytes < set.Bytes+minFreeBytes || slices.Contains(set.Disks, d.ID) {
			continue
		}
		if shared < bestShared || shared == bestShared && d.share(set.Bytes) < best.share(set.Bytes) {
			best, bestShared = d, shared
		}
	}
	return best
}

// leastUseful returns the index of the member to give up first: one that is down, or else one that shares a
// node or a zone with others, or else the fullest.
func (pl *planner) leastUseful(members []*load) (worst int) {
	crowding := func(d *load) (score int) {
		for _, m := range members {
			if m != d {
				score += closeness(m.Disk, d.Disk)
			}
		}
		return score
	}
	for i, d := range members {
		w := members[worst]
		if cmp.Or(
			cmp.Compare(w.Health, d.Health),
			cmp.Compare(crowding(d), crowding(w)),
			cmp.Compare(d.share(0), w.share(0)),
		) > 0 {
			worst = i
		}
	}
	return worst
}

// Stranded returns how many bytes of the sets on Leaving disks could not be placed on the remaining disks.
func (p Policy) Stranded(disks []Member, sets []Set) (bytes int64) {
	pl := p.planner(disks, sets)
	leaving := func(id ident.Disk) bool { return pl.disks[id].Health == Leaving }
	for _, set := range sets {
		if !slices.ContainsFunc(set.Disks, leaving) {
			continue
		}
		keep, _ := pl.divide(Set{Disks: pl.repair(set)})
		bytes += int64(max(p.Replicas-len(keep), 0)) * set.Bytes
	}
	return bytes
}
