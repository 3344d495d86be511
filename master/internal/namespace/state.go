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
	"github.com/flatdfs/flatdfs/internal/xattr"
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
	format   Format
	log      changeLog
	ids      idCounter
	inodes   inodeTable
	names    nameIndex
	extents  extentStore
	xattrs   xattrTable
	disks    map[ident.Disk]Disk
	sets     map[ident.Set]ReplicaSet
	sessions map[ident.Session]*Session
	counts   Counts

	snapshots snapshotTable
	history   history

	loading bool
	// held is the room in each volume that mounts have reserved. It is not in the log.
	held map[slot]Room
}

// New returns an empty state that is loading: feed it the checkpoint with
// ApplyPage and the log with Apply, then call FinishLoading.
func New() *State {
	s := &State{
		format:   format1,
		log:      changeLog{dirty: map[PageKey]Seq{}},
		inodes:   inodeTable{targets: map[slot]string{}, volumes: map[slot]volume{}},
		disks:    map[ident.Disk]Disk{},
		sets:     map[ident.Set]ReplicaSet{},
		sessions: map[ident.Session]*Session{},
		loading:  true,
		held:     map[slot]Room{},
	}
	s.ids = idCounter{log: &s.log}
	s.names = nameIndex{
		inodes: &s.inodes, extents: &s.extents, lookup: &lookupTable{seed: maphash.MakeSeed()}, loading: true,
		dirs: map[slot]*directory{}, links: map[slot]linkRows{}, drafts: map[ident.Session]int{},
	}
	s.extents = extentStore{
		inodes: &s.inodes, log: &s.log, history: &s.history, tables: map[slot]*extentTable{}, loading: true,
		live: liveBlocks{map[word]ident.Set{}, map[ident.Set]*setBlocks{}, new(Usage), map[ident.Block]furtherRefs{}},
	}
	s.snapshots = newSnapshotTable(&s.log)
	s.history = history{
		inodes: &s.inodes, extents: &s.extents, log: &s.log, rows: map[slot]keptRow{}, states: map[slot][]slot{},
		entries: map[ident.Inode]*directory{}, owned: map[snapshotID][]slot{},
	}
	s.xattrs = xattrTable{
		log: &s.log, sets: map[xattrID]xattr.Set{}, ids: map[xattr.Set]xattrID{}, refs: map[xattrID]uint32{},
	}
	return s
}

// FinishLoading builds the indexes. last is the newest record in the log.
func (s *State) FinishLoading(last Seq) {
	s.loading, s.names.loading, s.extents.loading, s.log.seq = false, false, false, last+1
	// The indexes only read the inodes, so they are built side by side.
	var building sync.WaitGroup
	defer building.Wait()
	building.Go(s.names.buildDirectories)
	s.names.lookup.reserve(s.inodes.used)
	for at, n := range s.inodes.all() {
		if n.parent != noSlot {
			s.names.lookup.add(&s.inodes, at)
		}
		s.count(at, +1)
		s.extents.ref(n.first)
		s.xattrs.ref(s.inodes.extras(at).xattrs, +1)
	}
	s.xattrs.buildIndex()
	s.history.buildIndex()
	for _, table := range s.extents.tables {
		for _, ref := range table.From(0) {
			s.extents.ref(ref)
		}
	}
}

// Counts returns the namespace's totals, without snapshots and the trash. They include removed trees until Reap has
// freed them.
func (s *State) Counts() Counts {
	c, trash := s.counts, s.trashes().trashTotals()
	files := max(c.Files-int64(trash.files), 0) // the trash counts names, of which a file may have several
	return Counts{
		files, c.Directories - int64(trash.directories), max(c.Symlinks-int64(trash.symlinks), 0),
		c.FileBytes - trash.size,
	}
}

func (s *State) count(at slot, sign int64) {
	if s.loading || at < firstUserSlot || s.history.isKept(at) {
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
	case FIFO, Socket, CharDevice, BlockDevice:
		s.counts.Files += sign
	case free, draft, hardLink, cloning:
	}
}
