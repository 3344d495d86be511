package namespace

import (
	"slices"
	"sort"
	"strconv"
	"strings"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/permit"
)

// Block IDs, sessions, versions and epochs are drawn from one counter. Each
// leader begins an era, in which the counter starts no lower than the clock
// says. So no number is used twice even if etcd is restored from an old backup,
// and the numbers that a lost future handed out fall into the gap between two eras.
type era struct {
	_struct    bool `codec:",toarray"`
	Index      int
	First, End uint64
	// OldestGrant is the first ID of the oldest grant that was open at the end, or else End.
	OldestGrant uint64
	// CutShort means that a disk has seen more of the era than the log has. Under
	// the grants then open, blocks may have been committed that the log forgot.
	CutShort bool
}

// numbersPerMilli is how far the clock moves the counter in a millisecond. It lasts until the year 2527.
const numbersPerMilli = 1 << 20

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

// BeginEra is a new leader's first change. A state that is still empty becomes
// the file system named fresh.
func (s *State) BeginEra(now Time, fresh ident.Cluster) {
	s.beginEra(uint64(max(now/1e6, 1))*numbersPerMilli, now, fresh)
}

func (s *State) beginEra(floor uint64, now Time, fresh ident.Cluster) {
	isNew := s.meta.Cluster == 0
	if isNew {
		s.meta.Cluster, s.meta.NextSet = fresh, 1
	} else {
		e := era{Index: len(s.eras), First: uint64(s.meta.Epoch), End: s.meta.Next, OldestGrant: s.meta.Next}
		if grants := s.openGrants(); len(grants) > 0 {
			e.OldestGrant = uint64(grants[0].First)
		}
		s.changeEra(e)
	}
	s.meta.Next = max(s.meta.Next, floor)
	s.meta.Epoch = ident.Epoch(s.draw(1))
	if isNew {
		for _, at := range []slot{rootSlot, trashSlot, draftsSlot} {
			s.inodes.put(at, s.newInode(Directory, defaultDirMode, Owner{}, now), nil)
			s.changed(at)
		}
	}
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

// Precedes reports whether a record continues this state. After etcd was
// restored, a standby may hold a future that the log no longer has.
func (s *State) Precedes(r *Record) bool {
	if s.loading || s.meta.Cluster == 0 || r.Meta != nil && r.Meta.Epoch == s.meta.Epoch {
		return true
	}
	return slices.ContainsFunc(r.Eras, func(e era) bool { return e.First == uint64(s.meta.Epoch) && e.End >= s.meta.Next })
}

func (s *State) changeEra(e era) {
	s.putEra(e)
	s.pending.Eras, s.pending.counterMoved = append(s.pending.Eras, e), true
}

// HearMark takes the mark that a disk remembers, and reports whether it shows,
// for the first time, that this history was restored from an older one.
func (s *State) HearMark(mark uint64) (restored bool) {
	if mark == 0 || s.accounts(mark, nil) {
		return false
	}
	if mark >= s.meta.Next { // the clock is behind, too; leave a minute for what came after the mark
		s.beginEra(mark+60_000*numbersPerMilli, 0, 0)
	}
	i := sort.Search(len(s.eras), func(i int) bool { return s.eras[i].First > mark }) - 1
	if i < 0 || s.eras[i].CutShort {
		return false
	}
	e := s.eras[i]
	e.CutShort = true
	s.changeEra(e)
	return true
}

// GrantAmnesty makes every block from before the present era that no file names dead.
func (s *State) GrantAmnesty() {
	s.meta.Amnesty, s.pending.counterMoved = uint64(s.meta.Epoch), true
	for _, at := range s.keptDrafts() {
		s.destroy(at)
	}
}

// mayHaveBeenCommitted reports whether a draft is from before a restore, after which it may have become a file.
func (s *State) mayHaveBeenCommitted(draft slot) bool {
	born := uint64(s.inodes.get(draft).version)
	return born >= s.meta.Amnesty && slices.ContainsFunc(s.eras, func(e era) bool { return e.CutShort && born < e.End })
}

// keptDrafts returns those that have outlived their sessions for that reason.
func (s *State) keptDrafts() (kept []slot) {
	for at := range s.childrenAfter(draftsSlot, "") {
		session, _, _ := strings.Cut(string(s.inodes.name(at)), "-")
		if id, _ := strconv.ParseUint(session, 16, 64); !s.HasSession(ident.Session(id)) {
			kept = append(kept, at)
		}
	}
	return kept
}

// KeptCopies counts the copies of those drafts' blocks.
func (s *State) KeptCopies() (copies int64) {
	for _, at := range s.keptDrafts() {
		for e := range s.extentsFrom(at, 0) {
			copies += int64(len(s.sets[e.Set].Disks))
		}
	}
	return copies
}

func (s *State) doubtfulEras() []era {
	return slices.DeleteFunc(slices.Clone(s.eras), func(e era) bool { return !e.CutShort })
}

// accounts reports whether this history handed out a number, and knows all that became of it.
func (s *State) accounts(n uint64, doubts []era) bool {
	switch {
	case n < s.meta.Amnesty:
		return true
	case n >= uint64(s.meta.Epoch):
		return n < s.meta.Next
	case slices.ContainsFunc(doubts, func(e era) bool { return e.OldestGrant <= n && n < e.End }):
		return false
	}
	i := sort.Search(len(s.eras), func(i int) bool { return s.eras[i].End > n })
	return i < len(s.eras) && s.eras[i].First <= n
}
