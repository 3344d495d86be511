package flatlfs

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"
)

const (
	// roundSlots is the most slots that one round of compaction empties. Each round scans the whole table once.
	roundSlots = 64
	// These are the most live pages that a slot may have to be emptied. Background compaction is worth its
	// writes only for a full round of slots that are at least half empty. When a writer is waiting for a
	// slot, almost any gain is worth it.
	backgroundPages = slotPages / 2
	urgentPages     = slotPages * 15 / 16
)

// compactor frees sparse shared slots by moving their blocks together.
type compactor struct {
	mu      sync.Mutex   // held for a round
	deletes atomic.Int64 // counts deletes; only they can make a failed round worth repeating
	// idleAt and exhaustedAt hold 1 + deletes as of the last background round, and the last urgent round,
	// that freed nothing. The 1 tells that apart from no round at all.
	idleAt, exhaustedAt int64
	cannotDiscard       bool
}

// victim is a slot to be emptied, with every block that touches it.
type victim struct {
	slot   slotNo
	pages  int
	blocks []entry
}

// compactSome runs one round of background compaction, and reports whether it freed a slot.
func (d *Disk) compactSome() bool {
	d.compactor.mu.Lock()
	defer d.compactor.mu.Unlock()
	return d.compact(backgroundPages, roundSlots, &d.compactor.idleAt)
}

// reclaim compacts for a writer that found no free slot, and reports whether the writer should try again.
func (d *Disk) reclaim() bool {
	d.compactor.mu.Lock()
	defer d.compactor.mu.Unlock()
	d.mu.RLock()
	enough := d.space.freeSlots > reserveSlots
	d.mu.RUnlock()
	return enough || d.compact(urgentPages, 1, &d.compactor.exhaustedAt)
}

// compact runs one round, if at least minSlots have at most maxPages in use,
// and reports whether it freed more slots than it filled.
func (d *Disk) compact(maxPages, minSlots int, fruitlessAt *int64) bool {
	now := 1 + d.compactor.deletes.Load()
	if *fruitlessAt == now {
		return false
	}
	gain := 0
	for _, v := range d.chooseVictims(maxPages, minSlots) {
		// With fewer pages than a slot has, a move opens at most one slot and
		// frees one, so the reserve never shrinks.
		if v.pages <= maxPages {
			gain += d.evacuate(v)
		}
	}
	if gain <= 0 {
		*fruitlessAt = now
	}
	return gain > 0
}

func (d *Disk) chooseVictims(maxPages, minSlots int) []*victim {
	var victims []*victim
	d.mu.RLock()
	for slot, pages := range d.space.live {
		if pages > 0 && int(pages) <= maxPages && !d.space.filling(slotNo(slot)) {
			victims = append(victims, &victim{slot: slotNo(slot), pages: int(pages)})
		}
	}
	d.mu.RUnlock()
	if len(victims) < minSlots {
		return nil
	}
	slices.SortStableFunc(victims, func(a, b *victim) int { return cmp.Compare(a.pages, b.pages) })
	victims = victims[:min(len(victims), roundSlots)]
	bySlot := map[slotNo]*victim{}
	for _, v := range victims {
		bySlot[v.slot], v.pages = v, 0
	}
	for e := range d.entries() {
		for slot := range d.space.parts(e.page(), e.pages()) {
			if v := bySlot[slot]; v != nil {
				v.blocks, v.pages = append(v.blocks, e), v.pages+e.pages()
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
	slices.SortFunc(v.blocks, func(a, b entry) int { return cmp.Compare(a.page(), b.page()) })
	first, last := v.blocks[0].page(), v.blocks[len(v.blocks)-1]
	buf := getBuffer((int(last.page()-first) + last.pages()) * pageSize)
	defer putBuffer(buf)
	if d.dev.read(*buf, first) != nil {
		return 0
	}
	ops := make([]*op, len(v.blocks))
	for i, e := range v.blocks {
		stored := (*buf)[(e.page() - first).offset():]
		if len(stored) < storedSize(e.length()) { // blocks overlap only after metadata was lost
			return 0
		}
		data, sums, ok := decodeUnits(stored[:storedSize(e.length())], e, 0)
		if !ok { // a damaged block stays where it is, and keeps its slot
			return 0
		}
		ops[i] = &op{kind: opMove, id: e.id(), from: e, data: data, sums: sums}
	}

	d.mu.Lock()
	before := d.space.streams[moved].end
	for i, o := range ops {
		page, ok := d.space.allocate(moved, o.from.pages())
		if !ok {
			ops = ops[:i]
			break
		}
		o.entry = o.from.at(page)
	}
	if d.space.streams[moved].end != before {
		gain--
	}
	d.mu.Unlock()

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
