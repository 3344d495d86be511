package namespace

import (
	"maps"
	"math/bits"
	"slices"

	"github.com/flatdfs/flatdfs/internal/ident"
)

// A grant gives each replica set its own block IDs, in aligned runs that are multiples of wordBlocks. So all
// the blocks in one 64-bit word of a bitmap belong to one set. At a few bits per block, liveBlocks can then
// tell whether a file names a block, which set the block is in, and which blocks a set has, and repair never
// has to search the namespace.
const wordBlocks = 64

type word uint64 // a block's ID / wordBlocks

// Usage is what files and drafts keep in a replica set.
type Usage struct {
	Blocks, Bytes int64
}

// OnDisk estimates the room that one copy takes, with half a page of padding for each block. That is too much
// for blocks that have been packed.
func (u Usage) OnDisk() int64 { return u.Bytes + u.Blocks*2048 }

type setBlocks struct {
	Usage
	words map[word]uint64
}

type liveBlocks struct {
	setOf map[word]ident.Set
	sets  map[ident.Set]*setBlocks
	total *Usage
	// shared holds only the blocks that have more than one reference.
	shared map[ident.Block]furtherRefs
}

// furtherRefs are a block's references beyond the one that its set's Usage counts.
type furtherRefs struct {
	count int64
	// bytes adds up their lengths, less those of references that have gone. A clone can be truncated, so the
	// lengths can differ. What is left when count reaches 0 corrects the Usage to the reference that remains.
	bytes int64
}

func wordOf(id ident.Block) (word, uint64) { return word(id / wordBlocks), 1 << (id % wordBlocks) }

func (l liveBlocks) find(id ident.Block) (_ ident.Set, ok bool) {
	w, bit := wordOf(id)
	set, ok := l.setOf[w]
	return set, ok && l.sets[set].words[w]&bit != 0
}

func (l liveBlocks) has(id ident.Block) bool {
	_, ok := l.find(id)
	return ok
}

func (l liveBlocks) add(r ident.BlockRef) {
	set := l.sets[r.Set]
	if set == nil {
		set = &setBlocks{words: map[word]uint64{}}
		l.sets[r.Set] = set
	}
	w, bit := wordOf(r.Block)
	if set.words[w]&bit != 0 {
		f := l.shared[r.Block]
		l.shared[r.Block] = furtherRefs{f.count + 1, f.bytes + int64(r.Length)}
		return
	}
	if set.words[w] == 0 {
		l.setOf[w] = r.Set
	}
	set.words[w] |= bit
	set.count(r, +1)
	l.total.count(r, +1)
}

func (u *Usage) count(r ident.BlockRef, sign int64) {
	u.Blocks, u.Bytes = u.Blocks+sign, u.Bytes+sign*int64(r.Length)
}

// remove reports whether that was the block's last reference.
func (l liveBlocks) remove(r ident.BlockRef) (last bool) {
	set := l.sets[r.Set]
	if f, ok := l.shared[r.Block]; ok {
		f = furtherRefs{f.count - 1, f.bytes - int64(r.Length)}
		if l.shared[r.Block] = f; f.count == 0 {
			delete(l.shared, r.Block)
			set.Bytes, l.total.Bytes = set.Bytes+f.bytes, l.total.Bytes+f.bytes
		}
		return false
	}
	w, bit := wordOf(r.Block)
	if set.words[w] &^= bit; set.words[w] == 0 {
		delete(set.words, w)
		delete(l.setOf, w)
	}
	l.total.count(r, -1)
	if set.count(r, -1); set.Blocks == 0 {
		delete(l.sets, r.Set)
	}
	return true
}

// SetOf returns the replica set of a block, if a file or a draft names it.
func (s *State) SetOf(id ident.Block) (_ ident.Set, ok bool) { return s.extents.live.find(id) }

// Usage returns how much a replica set holds.
func (s *State) Usage(id ident.Set) Usage {
	if set := s.extents.live.sets[id]; set != nil {
		return set.Usage
	}
	return Usage{}
}

// TotalUsage returns how much all replica sets hold together.
func (s *State) TotalUsage() Usage { return *s.extents.live.total }

// NewestBlock returns the highest ID among a replica set's blocks, or 0.
func (s *State) NewestBlock(id ident.Set) (newest ident.Block) {
	if set := s.extents.live.sets[id]; set != nil {
		for w, present := range set.words {
			newest = max(newest, ident.Block(w)*wordBlocks+ident.Block(bits.Len64(present)-1))
		}
	}
	return newest
}

// Blocks returns a replica set's blocks in the order of their IDs, which is roughly their order on the disks.
func (s *State) Blocks(id ident.Set) []ident.Block {
	set := s.extents.live.sets[id]
	if set == nil {
		return nil
	}
	blocks := make([]ident.Block, 0, set.Blocks)
	for _, w := range slices.Sorted(maps.Keys(set.words)) {
		for rest := set.words[w]; rest != 0; rest &= rest - 1 {
			blocks = append(blocks, ident.Block(w)*wordBlocks+ident.Block(bits.TrailingZeros64(rest)))
		}
	}
	return blocks
}
