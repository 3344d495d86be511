package collect

import (
	"math/bits"
	"slices"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// When a replica set moves, only the blocks that files name go along. A removed block stays on its
// old disks for the grace period. A reader that misses it on the set's new disks asks which disks keep it.

// maxKeptWords bounds what is remembered of one disk, at about a MiB.
const maxKeptWords = 1 << 15

// bitmap is a set of blocks, in words of 64 IDs.
type bitmap map[ident.Block]uint64

func (b bitmap) has(id ident.Block) bool { return b[id/64]&(1<<(id%64)) != 0 }

func (b bitmap) count() (n int64) {
	for _, present := range b {
		n += int64(bits.OnesCount64(present))
	}
	return n
}

func (b bitmap) sorted() (blocks []ident.Block) {
	for word, present := range b {
		for ; present != 0; present &= present - 1 {
			blocks = append(blocks, word*64+ident.Block(bits.TrailingZeros64(present)))
		}
	}
	slices.Sort(blocks)
	return blocks
}

// keptBlocks are the removed blocks that a disk may still have. They are in two generations that
// age once in each grace period, so a block is remembered for one to two periods without a time of its own.
type keptBlocks struct {
	recent, older bitmap
	handedOver    bitmap
	// overflowed counts the periods for which the disk may keep any block, because there were too many to remember.
	overflowed int
}

func (k *keptBlocks) add(id ident.Block) { k.addWord(id/64, 1<<(id%64)) }

func (k *keptBlocks) addWord(word ident.Block, present uint64) {
	if k.recent == nil {
		k.recent = bitmap{}
	}
	if len(k.recent) < maxKeptWords {
		k.recent[word] |= present
	} else {
		k.overflowed = 2
	}
}

func (k *keptBlocks) has(id ident.Block) bool { return k.recent.has(id) || k.older.has(id) }

func (k *keptBlocks) age() {
	if k.recent, k.older, k.overflowed = nil, k.recent, max(k.overflowed-1, 0); k.older == nil {
		k.handedOver = nil
	}
}

// toHandOver returns the blocks that have not been copied to another disk.
func (k *keptBlocks) toHandOver() bitmap {
	pending := bitmap{}
	for _, kept := range []bitmap{k.recent, k.older} {
		for word, present := range kept {
			if rest := present &^ k.handedOver[word]; rest != 0 {
				pending[word] |= rest
			}
		}
	}
	return pending
}

// Keepers returns the disks that may still have a removed block, the likeliest
// first. unsure means that some disk has yet to list its blocks, and may have it too.
func (c *Collector) Keepers(block ident.Block) (keepers []ident.Disk, unsure bool) {
	var guesses []ident.Disk
	for id, d := range c.disks {
		switch {
		case !c.health.Up(id):
		case d.kept.has(block):
			keepers = append(keepers, id)
		case d.kept.overflowed > 0:
			guesses = append(guesses, id)
		case !d.inventoried():
			unsure = true
		}
	}
	slices.Sort(keepers)
	slices.Sort(guesses)
	keepers = append(keepers, guesses...)
	return keepers[:min(len(keepers), wire.MaxReplicas)], unsure
}
