package namespace

import (
	"slices"
	"sort"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/permit"
)

// Block IDs, sessions, versions and epochs are drawn from one counter. An era is
// a run of it without a gap, and each leader begins one.
//
// If etcd is restored, the counter goes back, while disks still hold blocks with
// later IDs. Two things keep those from being handed out again, and neither needs
// a clock that is right:
//
//   - Every disk remembers how far the counter has come. A new leader hears from the
//     disks before it grants block IDs, and moves the counter past their marks.
//   - In case no disk that knows better is up, an era starts after a gap of random
//     length, which is some 2^45 numbers.
//
// The numbers that the lost history handed out thus lie in a gap between two eras.
type era struct {
	_struct    bool `codec:",toarray"`
	Index      int
	First, End uint64
	// OldestGrant is the first ID of the oldest grant that was open at the end, or else End.
	OldestGrant uint64
	// CutShort means that the era may have gone on for longer than the log knows. Under
	// the grants then open, blocks may have been committed that the log forgot.
	CutShort bool
}

const (
	// numbersPerMilli turns the time into a floor for the counter, which sets
	// histories that are days apart further apart than a gap does.
	numbersPerMilli = 1 << 20
	// minGap is more than a cluster draws between two updates of a disk's mark.
	minGap = 1 << 32
	// A gap takes up to 1/gapShare of the numbers that are left below gapCeiling.
	// So no number of elections can use the counter up.
	gapShare   = 1 << 18
	gapCeiling = 3 << 62
)

type meta struct {
	_struct bool `codec:",toarray"`
	Cluster ident.Cluster
	Epoch   ident.Epoch // the first number of the present era
	Next    uint64
	NextSet ident.Set
	// Amnesty is the number below which every block counts as accounted for, on a user's word.
	Amnesty uint64
	Key     permit.Key
}

// Epoch returns the epoch of the present era.
func (s *State) Epoch() ident.Epoch { return s.meta.Epoch }

// Key returns the cluster's secret.
func (s *State) Key() permit.Key { return s.meta.Key }

// EnsureKey makes fresh the cluster's secret, unless it has one.
func (s *State) EnsureKey(fresh permit.Key) {
	if s.meta.Key == (permit.Key{}) {
		s.meta.Key, s.pending.counterMoved = fresh, true
	}
}

// Mark returns how far the history has come, for disks to remember.
func (s *State) Mark() uint64 { return s.meta.Next - 1 }

// BeginEra is a new leader's first change. The random number chooses the gap,
// and the ID of the cluster if the state is still empty.
func (s *State) BeginEra(now Time, random uint64) {
	floor := uint64(max(now/1e6, 1)) * numbersPerMilli
	if s.meta.Cluster != 0 {
		s.nextEra(floor, random)
		return
	}
	s.meta.Cluster, s.meta.NextSet, s.meta.Next = ident.Cluster(random|1), 1, floor
	s.meta.Epoch = ident.Epoch(s.draw(1))
	for _, at := range []slot{rootSlot, trashSlot, draftsSlot} {
		s.inodes.put(at, s.newInode(Directory, defaultDirMode, Owner{}, now), nil)
		s.changed(at)
	}
}

// nextEra ends the present era, and begins one above floor.
func (s *State) nextEra(floor, random uint64) {
	e := era{Index: len(s.eras), First: uint64(s.meta.Epoch), End: s.meta.Next, OldestGrant: s.meta.Next}
	if grants := s.openGrants(); len(grants) > 0 {
		e.OldestGrant = uint64(grants[0].First)
	}
	s.changeEra(e)
	floor = max(s.meta.Next, floor) + minGap
	s.meta.Next = floor + random%((gapCeiling-min(floor, gapCeiling))/gapShare+1)
	s.meta.Epoch = ident.Epoch(s.draw(1))
}

func (s *State) draw(count uint64) (first uint64) {
	first = s.meta.Next
	s.meta.Next += count
	s.pending.counterMoved = true
	return first
}

func (s *State) putEra(e era) {
	for len(s.eras) <= e.Index {
		s.eras = append(s.eras, era{})
	}
	s.eras[e.Index] = e
	s.markDirty(PageKey{Kind: eraPage, Number: uint64(e.Index / erasPerPage)})
}

func (s *State) changeEra(e era) {
	s.putEra(e)
	s.pending.Eras, s.pending.counterMoved = append(s.pending.Eras, e), true
}

// Precedes reports whether a record continues this state. After etcd was
// restored, a standby may hold a future that the log no longer has.
func (s *State) Precedes(r *Record) bool {
	if s.loading || s.meta.Cluster == 0 || r.Meta != nil && r.Meta.Epoch == s.meta.Epoch {
		return true
	}
	return slices.ContainsFunc(r.Eras, func(e era) bool { return e.First == uint64(s.meta.Epoch) && e.End >= s.meta.Next })
}

// handedOut reports whether a number is from one of this history's eras.
func (s *State) handedOut(n uint64) bool {
	if n >= uint64(s.meta.Epoch) {
		return n < s.meta.Next
	}
	i := sort.Search(len(s.eras), func(i int) bool { return s.eras[i].End > n })
	return i < len(s.eras) && s.eras[i].First <= n
}
