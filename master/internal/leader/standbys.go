package leader

import (
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/flatdfs/flatdfs/master/internal/diskmon"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	maxStandbys = 64
	// standbySilence is how long a standby stays listed after it was last heard.
	standbySilence = 3 * time.Second
)

// standbys are the other masters. The list is for people to see; no election depends on it.
type standbys struct {
	mu      sync.Mutex
	heardAt map[string]time.Time // by address
}

// Attend notes a standby.
func (t *Term) Attend(r *wire.AttendRequest) (*wire.AttendResponse, error) {
	if len(r.Address) > diskmon.MaxLabelLength || !t.standbys.add(r.Address) {
		return nil, status.Errorf(codes.InvalidArgument,
			"%d standbys are listed, each with up to %d bytes of address", maxStandbys, diskmon.MaxLabelLength)
	}
	t.cluster.write(func() { t.cluster.upgrade.HeardFrom(r.Address, namespace.Format(r.Format)) })
	return new(wire.AttendResponse), nil
}

// add returns false if the list is full.
func (s *standbys) add(address string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.forgetSilent()
	if _, listed := s.heardAt[address]; !listed && len(s.heardAt) >= maxStandbys {
		return false
	}
	if s.heardAt == nil {
		s.heardAt = map[string]time.Time{}
	}
	s.heardAt[strings.Clone(address)] = time.Now()
	return true
}

func (s *standbys) list() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.forgetSilent()
	return slices.Sorted(maps.Keys(s.heardAt))
}

func (s *standbys) forgetSilent() {
	maps.DeleteFunc(s.heardAt, func(_ string, at time.Time) bool { return time.Since(at) > standbySilence })
}
