// Package placement decides which disks hold the copies of new blocks, and where
// copies must be made or moved. It does no I/O and reads no clock.
package placement

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// minFreeBytes is the free space below which a disk gets no new blocks: the largest block, plus a margin.
const minFreeBytes = 2 << 20

// Disk is a disk that is up.
type Disk struct {
	ID        ident.Disk
	Server    string
	Node      string // empty if it is not known
	Zone      string
	FreeBytes int64
}

// Policy is how many copies a block should have, and must have.
type Policy struct {
	Replicas, MinReplicas int
}

// Plan is how blocks are placed while certain disks are up.
type Plan struct {
	// Copies is less than Replicas only while too few servers are up.
	Copies int
	disks  []Disk // those with room, in a random order that favours the emptier
	rand   *rand.Rand
}

// Plan returns the placement for the disks that are up. It fails if too few servers are up, or have room, to
// accept writes.
func (p Policy) Plan(up []Disk, r *rand.Rand) (Plan, error) {
	servers := countServers(up)
	if servers < p.MinReplicas {
		return Plan{}, fserr.New(fserr.ErrUnavailable,
			"a write needs %d chunkservers (--min-replicas), and the cluster has %d up; "+
				"start those that are down, or add some", p.MinReplicas, servers)
	}
	plan := Plan{Copies: min(p.Replicas, servers), rand: r}
	isFull := func(d Disk) bool { return d.FreeBytes < minFreeBytes }
	plan.disks = plan.shuffled(slices.DeleteFunc(slices.Clone(up), isFull))
	if roomy := countServers(plan.disks); roomy < plan.Copies {
		return Plan{}, fserr.New(syscall.ENOSPC,
			"%d of %d chunkservers have room and a write needs %d; remove files or add disks",
			roomy, servers, plan.Copies)
	}
	return plan, nil
}

func countServers(disks []Disk) int {
	servers := map[string]bool{}
	for _, d := range disks {
		servers[d.Server] = true
	}
	return len(servers)
}

// lot draws a random key for a disk. Picking the lowest key chooses each disk with a probability proportional
// to its free space (weighted sampling, after Efraimidis and Spirakis).
func (p Plan) lot(d *Disk) float64 { return p.rand.ExpFloat64() / float64(d.FreeBytes) }

func (p Plan) shuffled(disks []Disk) []Disk {
	type drawn struct {
		lot  float64
		disk *Disk
	}
	order, out := make([]drawn, len(disks)), make([]Disk, len(disks))
	for i := range disks {
		order[i] = drawn{p.lot(&disks[i]), &disks[i]}
	}
	slices.SortFunc(order, func(a, b drawn) int { return cmp.Compare(a.lot, b.lot) })
	for i, d := range order {
		out[i] = *d.disk
	}
	return out
}

// Heads returns up to n disks over which a client stripes its writes evenly. Each becomes the head of a
// replica set: the member that the client writes to, and that forwards to the others. A disk with much less
// free space than the others is chosen proportionally less often.
func (p Plan) Heads(n int) (heads []Disk) {
	const evenUpTo = 1.25
	var most int64
	for _, d := range p.disks {
		most = max(most, d.FreeBytes)
	}
	for _, d := range p.disks {
		if len(heads) < n && (len(p.disks) > n || p.rand.Float64()*float64(most) < evenUpTo*float64(d.FreeBytes)) {
			heads = append(heads, d)
		}
	}
	return heads
}

// Members chooses the disks of a replica set, starting with head. They are always on different servers, and
// on different nodes and in different zones where the cluster has enough of those.
func (p Plan) Members(head Disk) []ident.Disk {
	chosen := []Disk{head}
	for len(chosen) < p.Copies {
		best, bestShared, bestLot := Disk{}, math.MaxInt, 0.0
		for i, d := range p.disks {
			if shared, ok := sharing(chosen, d); ok && shared <= bestShared {
				if lot := p.lot(&p.disks[i]); shared < bestShared || lot < bestLot {
					best, bestShared, bestLot = d, shared, lot
				}
			}
		}
		chosen = append(chosen, best)
	}
	ids := make([]ident.Disk, len(chosen))
	for i, d := range chosen {
		ids[i] = d.ID
	}
	return ids
}

// sameNode is the score for two copies on one node. It outweighs any number of copies in one zone.
const sameNode = 2 * wire.MaxReplicas

// sharing scores how many failure domains d shares with the members; lower is better. ok is false if a member
// is on the same server as d, which is never allowed.
func sharing(members []Disk, d Disk) (score int, ok bool) {
	for _, m := range members {
		if m.Server == d.Server {
			return 0, false
		}
		score += closeness(m, d)
	}
	return score, true
}

func closeness(a, b Disk) (score int) {
	if a.Node != "" && a.Node == b.Node {
		score += sameNode
	}
	if a.Zone == b.Zone {
		score++
	}
	return score
}

// Allows reports whether an existing set is still good for new blocks.
func (p Plan) Allows(members []ident.Disk) bool {
	var found []Disk
	for _, d := range p.disks {
		if slices.Contains(members, d.ID) {
			found = append(found, d)
		}
	}
	return len(members) == p.Copies && len(found) == p.Copies && countServers(found) == p.Copies
}
