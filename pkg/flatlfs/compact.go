package flatlfs

import (
	"cmp"
	"slices"
	"sync"
)

const (
	// roundSlots is the most slots that one round of compaction empties. Each round scans the whole table once.
	roundSlots = 64
	// A round that has gained a slot ends after roundBlocks, since a writer may be waiting for it.
	roundBlocks = 1 << 15
	// These are the most live bytes that a slot may have to be emptied. Background compaction is worth its
	// writes only for a full round of slots that are at least half empty. When a writer is waiting for a
	// slot, almost any gain is worth it.
	backgroundBytes = slotSize / 2
	urgentBytes     = slotPages * 15 / 16 * pageSize
)

// compactor frees sparse shared slots by moving their blocks together.
type compactor struct {
	mu sync.Mutex // held for a round
	// idleAt and exhaustedAt hold 1 + space.gaps as of the last background round, and the last urgent round,
	// that freed nothing; only a new gap makes it worth repeating. The 1 tells that apart from no round at all.
	idleAt, exhaustedAt int64
	cannotDiscard       bool
}

// victim is a slot to be emptied, with every block that touches it.
type victim struct {
	slot   slotNo
	bytes  int
	blocks []entry
}

// compactSome runs one round of background compaction, and reports whether it freed a slot.
func (d *Disk) compactSome() bool {
	d.compactor.mu.Lock()
	defer d.compactor.mu.Unlock()
	// A small disk cannot afford to leave a full round of slots sparse.
	return d.compact(backgroundBytes, int(min(max(d.geometry.slots/16, 2), roundSlots)), &d.compactor.idleAt)
}

// reclaimUntil calls take, under the lock, until it succeeds. In between it compacts, as long as that helps,
// to get the number of spare slots that take needs.
func (d *Disk) reclaimUntil(slots int64, take func(*space) bool) error {
	for more := true; ; more = d.reclaim(slots) {
		d.mu.Lock()
		ok := take(d.space)
		d.mu.Unlock()
		if ok {
			return nil
		}
		if err := d.dev.err(); err != nil {
			return err
		}
		if !more {
			return ErrNoSpace
		}
	}
}

// reclaim compacts for a writer that found too few free slots, and reports whether it should try again.
func (d *Disk) reclaim(slots int64) bool {
	d.compactor.mu.Lock()
	defer d.compactor.mu.Unlock()
	d.mu.RLock()
	enough := d.space.spare() >= slots
	d.mu.RUnlock()
	return enough || d.compact(urgentBytes, 1, &d.compactor.exhaustedAt)
}

// compact runs one round, if at least minSlots have at most maxBytes in use,
// and reports whether it freed more slots than it filled.
func (d *Disk) compact(maxBytes, minSlots int, fruitlessAt *int64) bool {
	d.mu.RLock()
	now := 1 + d.space.gaps
	d.mu.RUnlock()
	if *fruitlessAt == now {
		return false
	}
	gain, blocks := 0, 0
	for _, v := range d.chooseVictims(maxBytes, minSlots) {
		// With fewer bytes than a slot has, a move opens at most one slot and
		// frees one, so the reserve never shrinks.
		if v.bytes <= maxBytes {
			gain, blocks = gain+d.evacuate(v), blocks+len(v.blocks)
		}
		if gain > 0 && blocks >= roundBlocks {
			break
		}
	}
	if gain <= 0 {
		*fruitlessAt = now
	}
	return gain > 0
}

func (d *Disk) chooseVictims(maxBytes, minSlots int) []*victim {
	var victims []*victim
	d.mu.RLock()
	for slot, live := range d.space.live {
		// A block moves as a whole, also if most of it lies in another slot.
		bytes := int(live) + int(d.space.spill[slot])
		if live > 0 && bytes <= maxBytes && !d.space.filling(slotNo(slot)) {
			victims = append(victims, &victim{slot: slotNo(slot), bytes: bytes})
		}
	}
	d.mu.RUnlock()
	if len(victims) < minSlots {
		return nil
	}
	slices.SortStableFunc(victims, func(a, b *victim) int { return cmp.Compare(a.bytes, b.bytes) })
	victims = victims[:min(len(victims), roundSlots)]
	bySlot := map[slotNo]*victim{}
	for _, v := range victims {
		bySlot[v.slot], v.bytes = v, 0
	}
	for e := range d.entries() {
		for slot := range d.space.parts(e) {
			if v := bySlot[slot]; v != nil {
				v.blocks, v.bytes = append(v.blocks, e), v.bytes+d.space.version.footprint(e.length())
			}
		}
	}
	return victims
}

// evacuate moves a victim's blocks elsewhere. It returns the number of slots freed minus the number newly used.
func (d *Disk) evacuate(v *victim) (gain int) {
	v.blocks = slices.DeleteFunc(v.blocks, func(e entry) bool { return d.lookup(e.id()) != e })
	if len(v.blocks) == 0 {
		return 0
	}
	slices.SortFunc(v.blocks, byStart)
	first := v.blocks[0].start().page()
	buf := getBuffer(int(pagesEnd(v.blocks[len(v.blocks)-1]) - first.address()))
	defer putBuffer(buf)
	if d.dev.read(*buf, first) != nil {
		return 0
	}
	ops := make([]*op, len(v.blocks))
	for i, e := range v.blocks {
		stored := (*buf)[e.start()-first.address():]
		if len(stored) < storedSize(e.length()) { // blocks overlap only after metadata was lost
			return 0
		}
		data, sums, ok := decodeUnits(stored[:storedSize(e.length())], e, 0)
		if !ok { // a damaged block stays where it is, and keeps its slot
			return 0
		}
		ops[i] = &op{kind: opMove, id: e.id(), from: e, data: data, sums: sums}
	}

	// The blocks are written here and not in their batches, each of which would begin a new page.
	d.mu.Lock()
	before := d.space.streams[moved].end
	if d.space.place(moved, ops); d.space.streams[moved].end != before {
		gain--
	}
	d.mu.Unlock()
	ops = slices.DeleteFunc(ops, func(o *op) bool { return !o.entry.used() })
	d.writePlaced(ops)

	var g opGroup
	for _, o := range ops {
		o.done = g.add()
		d.committer.enqueue(o)
	}
	if g.wait() == nil && len(ops) == len(v.blocks) {
		gain++
	}
	return gain
}

func byStart(a, b entry) int { return cmp.Compare(a.start(), b.start()) }
