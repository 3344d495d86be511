package leader

import (
	"context"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/master/internal/placement"
	"github.com/flatdfs/flatdfs/master/internal/platform"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// A server that was told to stay stops anyway once no master has answered for this long,
// since the cluster is then being shut down. One that is being emptied has more to lose.
const (
	stayPatience  = 30 * time.Second
	drainPatience = 10 * time.Minute
)

func (t *Term) intent(d namespace.Disk) platform.Intent {
	return t.cfg.Platform.Intent(d.Server, d.Device)
}

// followPlatform drains the disks of servers that are being removed, takes back those that
// are wanted again, and gives up on those whose volume is gone. It returns why it cannot drain.
func (t *Term) followPlatform() (refusal error) {
	var retiring []ident.Disk
	emptying := false
	for d := range t.state.Disks() {
		switch intent := t.intent(d); {
		case intent == platform.Retired && !d.Draining:
			retiring = append(retiring, d.ID)
		case intent == platform.Retired:
			emptying = true
		case intent == platform.ShutDown:
			t.shutDownAt = time.Now()
		case intent == platform.VolumeGone && !t.disks[d.ID].up():
			t.replaced[d.ID] = true
		case intent == platform.Wanted && d.Retired && t.disks[d.ID].up():
			d.Draining, d.Retired = false, false
			t.state.PutDisk(d)
		}
	}
	if len(retiring) == 0 && emptying { // the others may have filled up since
		return t.checkDrain(nil)
	}
	if len(retiring) == 0 {
		return nil
	}
	if err := t.drain(retiring, false); err != nil {
		return err
	}
	for _, id := range retiring {
		d, _ := t.state.Disk(id)
		d.Retired = true
		t.state.PutDisk(d)
	}
	return nil
}

// Depart decides whether a chunkserver may stop now. One that may counts as down
// from then on, so that of two that ask together only one goes.
func (t *Term) Depart(ctx context.Context, r *wire.DepartRequest) (*wire.DepartResponse, error) {
	if len(r.Disks) > maxServerDisks {
		return nil, status.Errorf(codes.InvalidArgument, "a chunkserver may have %d disks", maxServerDisks)
	}
	t.cfg.Platform.Refresh(ctx) // the signal to stop may be faster than the news of why
	reply := new(wire.DepartResponse)
	return reply, t.durably(ctx, func() error {
		if t.mustering() {
			return errMustering
		}
		own := ident.Convert[ident.Disk](r.Disks)
		reason, patience := t.reasonToStay(own)
		reply.StayBecause, reply.PatienceNanos = reason, int64(patience)
		for _, id := range own {
			if live := t.disks[id]; live != nil && reason == "" {
				live.left = true
			}
		}
		return nil
	})
}

func (t *Term) reasonToStay(own []ident.Disk) (string, time.Duration) {
	refusal, needed := t.followPlatform(), t.neededBlocks()
	for _, id := range own {
		d, known := t.state.Disk(id)
		switch intent := t.intent(d); {
		case !known:
		case intent == platform.ShutDown:
			return "", 0
		case intent == platform.Retired && !d.Draining && refusal != nil:
			return "it is being removed, and cannot be emptied: " + refusal.Error(), drainPatience
		case intent == platform.Retired && needed[id] > 0:
			return "it is being removed, and its blocks are still being moved", drainPatience
		}
	}
	disks, sets := t.topology()
	switch t.cfg.Policy.Without(disks, sets, func(d placement.Disk) bool { return slices.Contains(own, d.ID) }) {
	case placement.LosesReads:
		return "it has the only copy of some blocks that is up", stayPatience
	case placement.LosesWrites:
		return "too few chunkservers would be left to take writes, until another is back", stayPatience
	default:
		return "", 0
	}
}
