// Package namespace is the master's state: files, their blocks, replica sets,
// disks and client sessions. It does no I/O, reads no clock and takes no lock.
//
// The leader changes the state through its methods and then calls Cut, which
// returns the new value of every row that changed. Standbys Apply those
// records. The log thus holds results, not requests: replay does not depend on
// the rules of any release, and applying a record to a state that is already
// newer does no harm once the later records have followed. That is what lets a
// checkpoint write its pages one by one while service goes on.
package namespace

import (
	"hash/maphash"
	"sync"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/layout"
)

// Seq numbers the records of the log from 1.
type Seq uint64

// Time is nanoseconds since the Unix epoch.
type Time int64

// Counts sums up the namespace.
type Counts struct {
	Files, Directories, Symlinks int64
	FileBytes                    int64
}

// State is everything that the log and the checkpoint hold.
type State struct {
	meta     meta
	inodes   inodeTable
	extents  map[slot]*layout.Table[ident.BlockRef] // from extent 1 on
	targets  map[slot]string                        // of symbolic links
	disks    map[ident.Disk]Disk
	sets     map[ident.Set]ReplicaSet
	sessions map[ident.Session]*Session
	idRanges []idRange

	// Derived from the above, once loading has ended.
	loading bool
	dirs    map[slot]*directory
	lookup  *lookupTable
	live    liveBlocks
	counts  Counts

	seq     Seq // of the record that is being gathered
	pending pending
	dirty   map[PageKey]Seq // the last record that changed each page
}

// New returns an empty state that is loading: feed it the checkpoint with
// ApplyPage and the log with Apply, then call FinishLoading.
func New() *State {
	return &State{
		extents:  map[slot]*layout.Table[ident.BlockRef]{},
		targets:  map[slot]string{},
		disks:    map[ident.Disk]Disk{},
		sets:     map[ident.Set]ReplicaSet{},
		sessions: map[ident.Session]*Session{},
		loading:  true,
		dirs:     map[slot]*directory{},
		lookup:   &lookupTable{seed: maphash.MakeSeed()},
		live:     liveBlocks{map[word]ident.Set{}, map[ident.Set]*setBlocks{}, new(Usage)},
		dirty:    map[PageKey]Seq{},
	}
}

// FinishLoading builds the indexes. last is the newest record in the log.
func (s *State) FinishLoading(last Seq) {
	s.loading, s.seq = false, last+1
	// The indexes only read the inodes, so they are built side by side.
	var building sync.WaitGroup
	defer building.Wait()
	building.Go(func() {
		children := map[slot][]slot{}
		for at, n := range s.inodes.all() {
			if n.parent != noSlot {
				children[n.parent] = append(children[n.parent], at)
			}
		}
		for parent, list := range children {
			s.dirs[parent] = newDirectory(&s.inodes, list)
		}
	})
	s.lookup.reserve(s.inodes.used)
	for at, n := range s.inodes.all() {
		if n.parent != noSlot {
			s.lookup.add(&s.inodes, at)
		}
		s.count(at, +1)
		s.ref(n.first)
	}
	for _, table := range s.extents {
		for _, ref := range table.From(0) {
			s.ref(ref)
		}
	}
}

// Counts returns the namespace's totals. They include removed trees until Reap has freed them.
func (s *State) Counts() Counts { return s.counts }

func (s *State) count(at slot, sign int64) {
	if s.loading || at < firstUserSlot {
		return
	}
	switch n := s.inodes.get(at); n.kind() {
	case File:
		s.counts.Files += sign
		s.counts.FileBytes += sign * n.size
	case Directory:
		s.counts.Directories += sign
	case Symlink:
		s.counts.Symlinks += sign
	case free, draft:
	}
}
