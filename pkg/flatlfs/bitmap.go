package flatlfs

import "math/bits"

// bitmap is a set of slots. The zero value is empty.
type bitmap struct {
	words []uint64
	first int // no word before this one has a bit set
}

func (b *bitmap) has(slot slotNo) bool {
	return int(slot/64) < len(b.words) && b.words[slot/64]&(1<<(slot%64)) != 0
}

func (b *bitmap) set(slot slotNo) {
	for int(slot/64) >= len(b.words) {
		b.words = append(b.words, 0)
	}
	b.words[slot/64] |= 1 << (slot % 64)
	b.first = min(b.first, int(slot/64))
}

func (b *bitmap) clear(slot slotNo) {
	if b.has(slot) {
		b.words[slot/64] &^= 1 << (slot % 64)
	}
}

// highest must not be called on an empty set.
func (b *bitmap) highest() slotNo {
	i := len(b.words) - 1
	for b.words[i] == 0 {
		i--
	}
	return slotNo(i*64 + bits.Len64(b.words[i]) - 1)
}

func (b *bitmap) lowest() (_ slotNo, ok bool) {
	for ; b.first < len(b.words); b.first++ {
		if word := b.words[b.first]; word != 0 {
			return slotNo(b.first*64 + bits.TrailingZeros64(word)), true
		}
	}
	return 0, false
}
