package namespace

import (
	"sort"

	"github.com/flatdfs/flatdfs/internal/ident"
)

// Block IDs, sessions, versions and epochs are drawn from one counter. Each
// leader begins an era, in which the counter starts no lower than the clock
// says. So no number is used twice even if etcd is restored from an old backup,
// and the numbers that a lost future handed out fall into the gap between two eras.
type era struct {
	_struct    bool `codec:",toarray"`
	Index      int
	First, End uint64
}

// numbersPerSecond is how far the clock moves the counter. It lasts until the year 2514.
const numbersPerSecond = 1 << 30

type meta struct {
	_struct bool `codec:",toarray"`
	Cluster ident.Cluster
	Epoch   ident.Epoch // the first number of the present era
	Next    uint64
	NextSet ident.Set
}

// Epoch returns the epoch of the present era.
func (s *State) Epoch() ident.Epoch { return s.meta.Epoch }

// BeginEra is a new leader's first change. A state that is still empty becomes
// the file system named fresh.
func (s *State) BeginEra(now Time, fresh ident.Cluster) {
	isNew := s.meta.Cluster == 0
	if isNew {
		s.meta.Cluster, s.meta.NextSet = fresh, 1
	} else {
		e := era{Index: len(s.eras), First: uint64(s.meta.Epoch), End: s.meta.Next}
		s.putEra(e)
		s.pending.Eras = append(s.pending.Eras, e)
	}
	s.meta.Next = max(s.meta.Next, uint64(max(now/1e9, 1))*numbersPerSecond)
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
	return len(r.Eras) > 0 && r.Eras[0].First == uint64(s.meta.Epoch) && r.Eras[0].End >= s.meta.Next
}

// accounts reports whether this history handed out the block ID.
func (s *State) accounts(block ident.Block) bool {
	n := uint64(block)
	if n >= uint64(s.meta.Epoch) {
		return n < s.meta.Next
	}
	i := sort.Search(len(s.eras), func(i int) bool { return s.eras[i].End > n })
	return i < len(s.eras) && s.eras[i].First <= n
}
