package placement

import (
	"cmp"
	"math"
	"slices"

	"github.com/flatdfs/flatdfs/internal/ident"
)

// Health is what a disk is good for.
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
	Health        Health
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

// Move says that a set's blocks shall be on the disks To. Those may be the ones it has.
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

// Repairs returns up to limit moves that bring sets to the wanted number of copies, those with
// the fewest first, and how many sets need one. When none does, the moves even out the disks.
func (p Policy) Repairs(disks []Member, sets []Set, limit int) (moves []Move, needed int) {
	pl := p.planner(disks, sets)
	type need struct {
		Set
		copies int
	}
	var needs []need
	for _, set := range sets {
		keep, drop := pl.divide(set)
		if copies := pl.readable(set); (copies > 0 || set.HeldElsewhere) && (set.Suspect || len(drop) > 0 || len(keep) != p.Replicas) {
			needs = append(needs, need{set, copies})
		}
	}
	slices.SortFunc(needs, func(a, b need) int { return cmp.Or(cmp.Compare(a.copies, b.copies), cmp.Compare(a.ID, b.ID)) })
	for i, n := range needs {
		if len(moves) == limit {
			return moves, len(moves) + len(needs) - i
		}
		if to := pl.mend(n.Set); n.Suspect || !slices.Equal(to, n.Disks) {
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

// divide tells the members that count as a copy from those that should be replaced, the more useful of them first.
func (pl *planner) divide(set Set) (keep, drop []*load) {
	for _, id := range set.Disks {
		d := pl.disks[id]
		if d.Health == Gone || d.Health == Leaving || slices.ContainsFunc(keep, func(k *load) bool { return k.Server == d.Server }) {
			drop = append(drop, d)
		} else {
			keep = append(keep, d)
		}
	}
	slices.SortStableFunc(drop, func(a, b *load) int { return cmp.Compare(b.Health, a.Health) })
	return keep, drop
}

// mend returns the disks that a set should have. A member with no replacement
// stays, since its copy is better than none.
func (pl *planner) mend(set Set) []ident.Disk {
	keep, drop := pl.divide(set)
	for len(keep) < pl.Replicas {
		target := pl.target(set, keep)
		if target == nil {
			break
		}
		target.bytes, target.FreeBytes = target.bytes+set.Bytes, target.FreeBytes-set.Bytes
		keep = append(keep, target)
	}
	// A copy is given up only while the others are there to be checked.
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
	// Those that stay keep their order, so that a set that cannot be mended compares as equal.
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

// target returns the emptiest disk with room that can join the members, as far from them as there is one.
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

// leastUseful prefers a member that is down, then one that shares a node or a zone, then the fullest.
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
		if w := members[worst]; cmp.Or(cmp.Compare(w.Health, d.Health), cmp.Compare(crowding(d), crowding(w)), cmp.Compare(d.share(0), w.share(0))) > 0 {
			worst = i
		}
	}
	return worst
}

// Stranded returns how many bytes on disks that are leaving would find no place on the rest.
func (p Policy) Stranded(disks []Member, sets []Set) (bytes int64) {
	pl := p.planner(disks, sets)
	leaving := func(id ident.Disk) bool { return pl.disks[id].Health == Leaving }
	for _, set := range sets {
		if !slices.ContainsFunc(set.Disks, leaving) {
			continue
		}
		keep, _ := pl.divide(Set{Disks: pl.mend(set)})
		bytes += int64(max(p.Replicas-len(keep), 0)) * set.Bytes
	}
	return bytes
}
