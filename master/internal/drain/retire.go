package drain

import (
	"slices"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/placement"
	"github.com/flatdfs/flatdfs/master/internal/platform"
)

// A server that was told to stay stops anyway once no master has answered for this long, since the cluster
// is then being shut down. One that is being emptied waits longer, because it will not come back.
const (
	stayPatience  = 30 * time.Second
	drainPatience = 10 * time.Minute
)

// FollowPlatform drains the disks of servers that the platform is removing, and takes
// that back for those that it wants again. It returns why those disks cannot be emptied, or nil.
func (dr Drainer) FollowPlatform() (refusal error) {
	var retiring []ident.Disk
	emptying := false
	for d := range dr.State.Disks() {
		switch intent := dr.Platform.Intent(d.Server, d.Device); {
		case intent == platform.Retired && !d.Draining:
			retiring = append(retiring, d.ID)
		case intent == platform.Retired:
			emptying = true
		case intent == platform.Wanted && d.Retired && dr.Disks.Up(d.ID):
			dr.Cancel([]ident.Disk{d.ID})
		}
	}
	if len(retiring) == 0 && emptying { // the others may have filled up since
		return dr.checkRoom(nil)
	}
	if err := dr.Start(retiring); err != nil {
		return err
	}
	dr.mark(retiring, true, true)
	return nil
}

// Stay is an answer to a chunkserver that wants to stop. The zero value lets it.
type Stay struct {
	Reason   string
	Patience time.Duration
}

// MayStop decides on the server that has these disks. refusal is what FollowPlatform
// has just returned, and needed counts the blocks for which each disk is needed.
func (dr Drainer) MayStop(own []ident.Disk, refusal error, needed map[ident.Disk]int64) Stay {
	for _, id := range own {
		d, known := dr.State.Disk(id)
		switch intent := dr.Platform.Intent(d.Server, d.Device); {
		case !known:
		case intent == platform.ShutDown:
			return Stay{}
		case intent == platform.Retired && !d.Draining && refusal != nil:
			return Stay{"it is being removed, and cannot be emptied: " + refusal.Error(), drainPatience}
		case intent == platform.Retired && needed[id] > 0:
			return Stay{"it is being removed, and its blocks are still being moved", drainPatience}
		}
	}
	disks, sets := dr.Disks.Topology()
	switch dr.Policy.Without(disks, sets, func(d placement.Disk) bool { return slices.Contains(own, d.ID) }) {
	case placement.LosesReads:
		return Stay{"it has the only copy of some blocks that is up", stayPatience}
	case placement.LosesWrites:
		return Stay{"too few chunkservers would be left to take writes, until another is back", stayPatience}
	default:
		return Stay{}
	}
}
