package namespace

import (
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/permit"
)

// meta is the one row that describes the cluster as a whole.
type meta struct {
	_struct bool `codec:",toarray"`
	Cluster ident.Cluster
	Epoch   ident.Epoch // the first number of the present ID range
	Next    uint64      // the next number that the counter hands out
	NextSet ident.Set
	// AccountedBelow is set by `fsck --collect-unaccounted`. A block with a lower ID is
	// garbage if no file names it, even if a restore has left the log unsure of it.
	AccountedBelow uint64
	Key            permit.Key
}

// createCluster fills an empty state. The counter starts at first.
func (s *State) createCluster(id ident.Cluster, first uint64, now Time) {
	s.ids.meta.Cluster, s.ids.meta.NextSet, s.ids.meta.Next = id, 1, first
	s.ids.meta.Epoch = ident.Epoch(s.ids.draw(1))
	for _, at := range []slot{rootSlot, removedSlot, draftsSlot} {
		e := editor{s, now}
		e.createIn(at, noSlot, "", e.newInode(Directory, defaultDirMode, Owner{}))
	}
}

// Cluster returns the identity of the file system.
func (s *State) Cluster() ident.Cluster { return s.ids.meta.Cluster }

// Epoch returns a number that grows with each new leader, and whenever a leader learns of a restore.
func (s *State) Epoch() ident.Epoch { return s.ids.meta.Epoch }
