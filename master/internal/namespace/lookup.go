package namespace

import "hash/maphash"

const lookupShardBits = 12

// lookupTable finds a child by its parent and name in constant time. A binary search of the directory would
// miss the CPU cache at every step. It is a hash table with linear probing, split into shards so that no
// single resize takes long.
type lookupTable struct {
	seed   maphash.Seed // random, but it affects only where cells lie, not any result
	shards [1 << lookupShardBits]lookupShard
}

type lookupShard struct {
	cells []lookupCell
	count int
}

type lookupCell struct {
	hash uint32
	at   slot // noSlot in an empty cell
}

func (l *lookupTable) locate(parent slot, nameHash uint64) (*lookupShard, uint32) {
	h := nameHash + uint64(parent)*0x9e3779b97f4a7c15
	return &l.shards[h>>(64-lookupShardBits)], uint32(h)
}

func (l *lookupTable) locateInode(t *inodeTable, at slot) (*lookupShard, lookupCell) {
	s, hash := l.locate(t.get(at).parent, maphash.Bytes(l.seed, t.name(at)))
	return s, lookupCell{hash, at}
}

func (s *lookupShard) home(hash uint32) int { return int(uint64(hash) * uint64(len(s.cells)) >> 32) }

func (s *lookupShard) after(i int) int {
	if i+1 == len(s.cells) {
		return 0
	}
	return i + 1
}

func (l *lookupTable) find(t *inodeTable, parent slot, name string) slot {
	s, hash := l.locate(parent, maphash.String(l.seed, name))
	for i := s.home(hash); s.count > 0 && s.cells[i].at != noSlot; i = s.after(i) {
		if c := s.cells[i]; c.hash == hash && t.get(c.at).parent == parent && string(t.name(c.at)) == name {
			return c.at
		}
	}
	return noSlot
}

// reserve sizes an empty table for that many inodes.
func (l *lookupTable) reserve(inodes int64) {
	for i := range l.shards {
		l.shards[i].resize(int(inodes>>lookupShardBits) * 3 / 2)
	}
}

func (l *lookupTable) add(t *inodeTable, at slot) {
	s, cell := l.locateInode(t, at)
	if s.count++; s.count*5 > len(s.cells)*4 {
		s.resize(max(4, len(s.cells)*3/2))
	}
	s.place(cell)
}

func (s *lookupShard) resize(cells int) {
	old := s.cells
	s.cells = make([]lookupCell, cells)
	for _, cell := range old {
		if cell.at != noSlot {
			s.place(cell)
		}
	}
}

func (s *lookupShard) place(cell lookupCell) {
	i := s.home(cell.hash)
	for s.cells[i].at != noSlot {
		i = s.after(i)
	}
	s.cells[i] = cell
}

// remove takes an inode out of the table. The inode must still have its parent and its name. Later cells are
// shifted back over the gap, so no tombstones are needed.
func (l *lookupTable) remove(t *inodeTable, at slot) {
	s, cell := l.locateInode(t, at)
	gap, n := s.home(cell.hash), len(s.cells)
	for s.cells[gap] != cell {
		gap = s.after(gap)
	}
	for i := s.after(gap); s.cells[i].at != noSlot; i = s.after(i) {
		if home := s.home(s.cells[i].hash); (i-home+n)%n >= (i-gap+n)%n {
			s.cells[gap], gap = s.cells[i], i
		}
	}
	s.cells[gap] = lookupCell{}
	if s.count--; s.count < n/8 && n > 64 {
		s.resize(n / 2)
	}
}
