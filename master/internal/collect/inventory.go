package collect

import (
	"errors"
	"slices"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

var errOutOfTurn = errors.New("the disk has not reported to this leader, or the pass began under another")

// Leaks counts the copies on a disk that take space and serve no file.
type Leaks struct {
	Dead int64
	// Surplus copies are of a file's blocks, on a disk that is not in their set.
	Surplus     int64
	Unaccounted int64
}

// pass adds up one inventory of a disk, which arrives in parts.
type pass struct {
	Leaks
	live map[ident.Set]int64
}

// Findings are the result of one part of an inventory.
type Findings struct {
	// Verdict may go to the chunkserver once the state is durable.
	namespace.Verdict
	// These two come with the last part. The disk has too few blocks of the Short sets,
	// and has blocks of the Surplus ones without being a member. Both are for repair.
	Short, Surplus []ident.Set
}

// Inventory judges a part of a disk's blocks.
func (c *Collector) Inventory(r *wire.InventoryRequest) (f Findings, err error) {
	id := ident.Disk(r.Disk)
	d := c.disks[id]
	row, _ := c.state.Disk(id)
	// The disk's heartbeat must come first, since its mark may reveal that the log was restored.
	if ident.Cluster(r.Cluster) != c.state.Cluster() || d == nil || r.Address != "" && r.Address != row.Address ||
		d.counting == nil && !r.First && !r.Again {
		return f, errOutOfTurn
	}
	f.Verdict = c.state.Judge(ident.Convert[ident.Block](r.Blocks))
	for _, block := range slices.Concat(f.Dead, f.Undecided) {
		d.kept.add(block)
	}
	if r.Again { // it asks about blocks that were undecided, outside any pass
		return f, nil
	}
	if r.First {
		d.counting = &pass{live: map[ident.Set]int64{}}
	}
	sum := d.counting
	sum.Dead, sum.Unaccounted = sum.Dead+int64(len(f.Dead)), sum.Unaccounted+f.Unaccounted
	for set, blocks := range f.Live {
		sum.live[set] += blocks
	}
	if r.Last {
		c.findDifferences(id, sum, &f)
		d.counting, d.leaks = nil, new(sum.Leaks)
	}
	return f, nil
}

// findDifferences compares a finished inventory with the namespace. A set that merely grew during
// the pass comes out short too, which costs a check by repair and no copy.
func (c *Collector) findDifferences(id ident.Disk, sum *pass, f *Findings) {
	for set := range c.state.Sets() {
		switch has, isMember := sum.live[set.ID], slices.Contains(set.Disks, id); {
		case isMember && has < c.state.Usage(set.ID).Blocks:
			f.Short = append(f.Short, set.ID)
		case !isMember && has > 0 && !slices.Contains(c.copies.Targets(set.ID), id):
			f.Surplus = append(f.Surplus, set.ID)
			sum.Surplus += has
		}
	}
}

// Inventoried reports whether a disk has finished an inventory since it was opened, in this term.
func (c *Collector) Inventoried(id ident.Disk) bool {
	return c.disks[id] != nil && c.disks[id].inventoried()
}

// Leaks adds up the last inventories of the disks that are up.
func (c *Collector) Leaks() (sum Leaks) {
	for id, d := range c.disks {
		if l := d.leaks; l != nil && c.health.Up(id) {
			sum = Leaks{sum.Dead + l.Dead, sum.Surplus + l.Surplus, sum.Unaccounted + l.Unaccounted}
		}
	}
	return sum
}
