package namespace

import (
	"iter"
	"maps"
	"slices"

	"github.com/flatdfs/flatdfs/internal/ident"
)

// Disk is where a disk was last seen. It is in the log so that a new leader can
// direct readers before it has heard from any chunkserver. In a record, a disk
// without an address has been forgotten.
type Disk struct {
	_struct  bool `codec:",toarray"`
	ID       ident.Disk
	Address  string
	Zone     string
	Draining bool
	Retired  bool   // Draining was set because the platform removes its server, not by a user
	Server   string // the name of its chunkserver, or else the address
	Node     string
	Device   string
}

// ReplicaSet names the disks that hold the copies of its blocks. Its Disks are
// never changed in place. In a record, a set without disks has been dropped.
type ReplicaSet struct {
	_struct bool `codec:",toarray"`
	ID      ident.Set
	Disks   []ident.Disk
	Sealed  bool // no further block may be committed to it
}

// Disk returns a disk that has reported before.
func (s *State) Disk(id ident.Disk) (Disk, bool) {
	d, ok := s.disks[id]
	return d, ok
}

// Disks yields every disk that has reported before.
func (s *State) Disks() iter.Seq[Disk] { return maps.Values(s.disks) }

// PutDisk records where a disk is.
func (s *State) PutDisk(d Disk) {
	if s.disks[d.ID] != d {
		s.putDisk(d)
		s.log.pending.Disks = append(s.log.pending.Disks, d)
	}
}

// ForgetDisk drops a disk that no block needs.
func (s *State) ForgetDisk(id ident.Disk) { s.PutDisk(Disk{ID: id}) }

func (s *State) putDisk(d Disk) {
	if s.disks[d.ID] = d; d.Address == "" {
		delete(s.disks, d.ID)
	}
	s.log.markDirty(PageKey{Kind: diskPage, Number: uint64(d.ID)})
}

// Set returns a replica set.
func (s *State) Set(id ident.Set) (ReplicaSet, bool) {
	set, ok := s.sets[id]
	return set, ok
}

// Sets yields every replica set.
func (s *State) Sets() iter.Seq[ReplicaSet] { return maps.Values(s.sets) }

// SetCount returns how many replica sets there are.
func (s *State) SetCount() int64 { return int64(len(s.sets)) }

// AddSet creates a replica set.
func (s *State) AddSet(disks []ident.Disk) ident.Set {
	id := s.ids.meta.NextSet
	s.ids.meta.NextSet++
	s.changeSet(ReplicaSet{ID: id, Disks: disks})
	return id
}

// SealSets seals every set that can receive no more blocks: it is in no open grant, and onOffer says that it
// is not being offered for new grants.
func (s *State) SealSets(onOffer func(ident.Set) bool) {
	granted := map[ident.Set]bool{}
	for _, g := range s.openGrants() {
		for _, id := range g.Sets {
			granted[id] = true
		}
	}
	for id, set := range s.sets {
		if !set.Sealed && !granted[id] && !onOffer(id) {
			s.Seal(id)
		}
	}
}

// Seal stops commits to a set. A writer whose grant still names the set gets ErrGrantClosed, and must ask for
// a new grant.
func (s *State) Seal(id ident.Set) {
	if set, ok := s.sets[id]; ok && !set.Sealed {
		set.Sealed = true
		s.changeSet(set)
	}
}

// SealSetsOn ends commits to every set that has a copy on one of these disks.
func (s *State) SealSetsOn(disks ...ident.Disk) {
	for id, set := range s.sets {
		if slices.ContainsFunc(set.Disks, func(d ident.Disk) bool { return slices.Contains(disks, d) }) {
			s.Seal(id)
		}
	}
}

// MoveSet changes the disks of a sealed set. The new disks must already have its blocks. It logs one row,
// however many blocks the set has.
func (s *State) MoveSet(id ident.Set, disks []ident.Disk) {
	if set := s.sets[id]; set.Sealed {
		set.Disks = disks
		s.changeSet(set)
	}
}

// DropSet forgets a set, if it is sealed and holds nothing.
func (s *State) DropSet(id ident.Set) {
	if s.sets[id].Sealed && s.Usage(id).Blocks == 0 {
		s.changeSet(ReplicaSet{ID: id})
	}
}

func (s *State) changeSet(set ReplicaSet) {
	s.putSet(set)
	s.log.pending.Sets = append(s.log.pending.Sets, set)
}

func (s *State) putSet(set ReplicaSet) {
	if len(set.Disks) == 0 {
		delete(s.sets, set.ID)
	} else {
		s.sets[set.ID] = set
	}
	s.log.markDirty(PageKey{Kind: setPage, Number: uint64(set.ID / setsPerPage)})
}
