package leader

import (
	"maps"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/flatdfs/flatdfs/pkg/wire"
)

const maxStandbys = 64

// Attend notes a standby. That is for people to see; no election depends on it.
func (t *Term) Attend(r *wire.AttendRequest) (*wire.AttendResponse, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if live := t.liveStandbys(); len(live) >= maxStandbys && !slices.Contains(live, r.Address) || len(r.Address) > maxLabelLength {
		return nil, status.Errorf(codes.InvalidArgument, "%d standbys are listed, each with up to %d bytes of address", maxStandbys, maxLabelLength)
	}
	t.standbys[strings.Clone(r.Address)] = time.Now()
	return new(wire.AttendResponse), nil
}

func (t *Term) liveStandbys() []string {
	maps.DeleteFunc(t.standbys, func(_ string, heardAt time.Time) bool { return time.Since(heardAt) > downAfter })
	return slices.Sorted(maps.Keys(t.standbys))
}
