package namespace

import (
	"slices"
	"sort"

	"github.com/flatdfs/flatdfs/internal/ident"
)

// idRange is a run of numbers that the cluster's counter handed out without a gap. Block IDs,
// sessions, versions and epochs all come from that one counter. Each leader begins a new range,
// and the log keeps those that have ended.
//
// Restoring etcd from a backup sets the counter back, while the disks still hold blocks with later
// IDs. If those IDs were handed out again, a new file could be given an old block's bytes. Two
// things prevent that, and neither relies on a clock:
//
//   - Every disk remembers how far the counter has come, which is called its mark. A new leader hears
//     from the disks before it grants block IDs, and moves the counter past their marks.
//   - The disks that know better may all be down. So each range also starts after a gap of
//     random length, of some 2^45 numbers.
//
// The numbers that were handed out after the backup therefore lie in a gap between two ranges,
// which is how the master recognises them.
type idRange struct {
	_struct    bool `codec:",toarray"`
	Index      int
	First, End uint64
	// OldestGrant is the first ID of the oldest grant that was open when the range ended, or else End.
	OldestGrant uint64
	// CutShort means that a backup was taken during this range and then restored. Blocks under the
	// grants that were open in the backup may have been committed later, which the log no longer shows.
	CutShort bool
}

const (
	// The counter starts no lower than the time in milliseconds times numbersPerMilli. If the clock
	// is right, that puts more distance between a backup and a restore days later than the gap does.
	numbersPerMilli = 1 << 20
	// minGap is more than a cluster draws between two updates of a disk's mark.
	minGap = 1 << 32
	// A gap takes up to 1/gapShare of the numbers that are left below gapCeiling,
	// so no number of elections can use the counter up.
	gapShare   = 1 << 18
	gapCeiling = 3 << 62
)

// Mark returns the last number that the counter has handed out, for disks to remember.
func (s *State) Mark() uint64 { return s.meta.Next - 1 }

// BeginIDRange is a new leader's first change. The random number chooses the gap. If the state is
// still empty, this creates the file system, and the random number becomes the cluster's ID.
func (s *State) BeginIDRange(now Time, random uint64) {
	floor := uint64(max(now/1e6, 1)) * numbersPerMilli
	if s.meta.Cluster == 0 {
		s.createCluster(ident.Cluster(random|1), floor, now)
	} else {
		s.nextIDRange(floor, random)
	}
}

// nextIDRange ends the present range, and begins one above floor.
func (s *State) nextIDRange(floor, random uint64) {
	e := idRange{Index: len(s.idRanges), First: uint64(s.meta.Epoch), End: s.meta.Next, OldestGrant: s.meta.Next}
	if grants := s.openGrants(); len(grants) > 0 {
		e.OldestGrant = uint64(grants[0].First)
	}
	s.changeIDRange(e)
	floor = max(s.meta.Next, floor) + minGap
	s.meta.Next = floor + random%((gapCeiling-min(floor, gapCeiling))/gapShare+1)
	s.meta.Epoch = ident.Epoch(s.draw(1))
}

// draw takes the next count numbers from the counter.
func (s *State) draw(count uint64) (first uint64) {
	first = s.meta.Next
	s.meta.Next += count
	s.pending.metaChanged = true
	return first
}

func (s *State) putIDRange(e idRange) {
	for len(s.idRanges) <= e.Index {
		s.idRanges = append(s.idRanges, idRange{})
	}
	s.idRanges[e.Index] = e
	s.markDirty(PageKey{Kind: idRangePage, Number: uint64(e.Index / idRangesPerPage)})
}

func (s *State) changeIDRange(e idRange) {
	s.putIDRange(e)
	s.pending.IDRanges, s.pending.metaChanged = append(s.pending.IDRanges, e), true
}

// Precedes reports whether a record can be applied to this state. It cannot if etcd was restored
// from a backup while a standby kept running: the standby then has changes that the log lacks.
func (s *State) Precedes(r *Record) bool {
	if s.loading || s.meta.Cluster == 0 || r.Meta != nil && r.Meta.Epoch == s.meta.Epoch {
		return true
	}
	return slices.ContainsFunc(r.IDRanges, func(e idRange) bool {
		return e.First == uint64(s.meta.Epoch) && e.End >= s.meta.Next
	})
}

// handedOut reports whether a number lies in one of the ranges that this log knows.
func (s *State) handedOut(n uint64) bool {
	if n >= uint64(s.meta.Epoch) {
		return n < s.meta.Next
	}
	i := sort.Search(len(s.idRanges), func(i int) bool { return s.idRanges[i].End > n })
	return i < len(s.idRanges) && s.idRanges[i].First <= n
}
