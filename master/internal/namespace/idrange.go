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

// history is the cluster's counter, and the ranges of it that have ended.
type idCounter struct {
	meta   meta
	keys   keyRing
	ranges []idRange
	log    *changeLog
}

// Mark returns the last number that the counter has handed out, for disks to remember.
func (s *State) Mark() uint64 { return s.ids.meta.Next - 1 }

// BeginIDRange is a new leader's first change. The random number chooses the gap. If the state is
// still empty, this creates the file system, and the random number becomes the cluster's ID.
func (s *State) BeginIDRange(now Time, random uint64) {
	floor := uint64(max(now/1e6, 1)) * numbersPerMilli
	if s.ids.meta.Cluster == 0 {
		s.createCluster(ident.Cluster(random|1), floor, now)
	} else {
		s.nextIDRange(floor, random)
	}
}

// nextIDRange ends the present range, and begins one above floor.
func (s *State) nextIDRange(floor, random uint64) {
	end := s.ids.meta.Next
	e := idRange{Index: len(s.ids.ranges), First: uint64(s.ids.meta.Epoch), End: end, OldestGrant: end}
	if grants := s.openGrants(); len(grants) > 0 {
		e.OldestGrant = uint64(grants[0].First)
	}
	s.ids.changeRange(e)
	floor = max(end, floor) + minGap
	s.ids.meta.Next = floor + random%((gapCeiling-min(floor, gapCeiling))/gapShare+1)
	s.ids.meta.Epoch = ident.Epoch(s.ids.draw(1))
}

// draw takes the next count numbers from the counter.
func (h *idCounter) draw(count uint64) (first uint64) {
	first = h.meta.Next
	h.meta.Next += count
	h.log.pending.metaChanged = true
	return first
}

func (h *idCounter) putRange(e idRange) {
	for len(h.ranges) <= e.Index {
		h.ranges = append(h.ranges, idRange{})
	}
	h.ranges[e.Index] = e
	h.log.markDirty(PageKey{Kind: idRangePage, Number: uint64(e.Index / idRangesPerPage)})
}

func (h *idCounter) changeRange(e idRange) {
	h.putRange(e)
	h.log.pending.IDRanges, h.log.pending.metaChanged = append(h.log.pending.IDRanges, e), true
}

// Precedes reports whether a record can be applied to this state. It cannot if etcd was restored
// from a backup while a standby kept running: the standby then has changes that the log lacks.
func (s *State) Precedes(r *Record) bool {
	if s.loading || s.ids.meta.Cluster == 0 || r.Meta != nil && r.Meta.Epoch == s.ids.meta.Epoch {
		return true
	}
	return slices.ContainsFunc(r.IDRanges, func(e idRange) bool {
		return e.First == uint64(s.ids.meta.Epoch) && e.End >= s.ids.meta.Next
	})
}

// handedOut reports whether a number lies in one of the ranges that this log knows.
func (h *idCounter) handedOut(n uint64) bool {
	if n >= uint64(h.meta.Epoch) {
		return n < h.meta.Next
	}
	i := sort.Search(len(h.ranges), func(i int) bool { return h.ranges[i].End > n })
	return i < len(h.ranges) && h.ranges[i].First <= n
}
