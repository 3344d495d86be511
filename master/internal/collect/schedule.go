package collect

import (
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
)

const (
	// repeatAfter is longer than TCP keeps retransmitting after a short partition.
	repeatAfter = 20 * time.Second
	// inventoryCost is the time that is set aside for each block of a disk, and for each replica set.
	// Judging takes about a quarter of that, which leaves the leader's lock to clients for the rest.
	inventoryCost = 200 * time.Nanosecond
)

// Round is a number that goes out with the reply to each heartbeat. When it changes, the chunkserver
// takes an inventory.
type Round uint64

// rounds repeats the last round once, a little later. A write that its client
// gave up on can still reach a disk after the grant was closed and the disk was listed.
type rounds struct {
	present  Round
	seen     Round // at the last tick
	repeatAt time.Time
	repeated bool
}

func (r *rounds) tick(now time.Time) {
	switch {
	case r.seen != r.present || r.repeatAt.IsZero():
		r.seen, r.repeatAt, r.repeated = r.present, now.Add(repeatAfter), false
	case !r.repeated && now.After(r.repeatAt):
		r.present++
		r.seen, r.repeated = r.present, true
	}
}

// RequestInventories has every disk take one. Call it when blocks may have been left behind.
func (c *Collector) RequestInventories() { c.rounds.present++ }

// Round returns the present round.
func (c *Collector) Round() Round { return c.rounds.present }

// Schedule returns how long a chunkserver should wait before it lists these disks, so that servers take turns.
func (c *Collector) Schedule(disks []ident.Disk) time.Duration {
	now, work := c.cfg.Now(), int64(0)
	for _, id := range disks {
		if report := c.health.Report(id); report != nil {
			work += report.Blocks + c.state.SetCount()
		}
	}
	wait := max(c.nextTurn.Sub(now), 0)
	c.nextTurn = now.Add(wait + time.Duration(work)*inventoryCost)
	return wait
}
