package flatlfs

import "iter"

// reserveSlots are kept for compaction, so that it works on a full device.
const reserveSlots = 2

type slotNo int64

// A stream is a write cursor that fills one shared slot at a time. Blocks that compaction moves have their
// own stream, the only one that may use the reserveSlots, so that new writes cannot use those up.
type stream int

const (
	fresh stream = iota
	moved
)

// space allocates the bytes of the slots. A shared slot is filled from front to back and
// reused only once it is wholly free, so blocks that arrive together lie side
// by side. It is not stored: opening derives it from the table.
type space struct {
	version   version
	start     address
	live      []uint32 // by slot: bytes in use, plus one while a stream fills it
	spill     []int32  // by slot: bytes that its blocks have in the neighbouring slots
	padding   []int32  // by slot, in format 1: how much of live only fills up pages
	free      bitmap   // the slots whose count is 0
	stale     bitmap   // the free slots that have not been discarded on the device yet
	freeSlots int64
	bytesUsed int64
	capacity  int64
	streams   [2]struct{ next, end address }
	// gaps counts the events that give compaction something to gain: deletes, and slots that were filled sparsely.
	gaps int64
}

func newSpace(g geometry) *space {
	s := &space{version: g.version, start: g.slotsStart().address()}
	s.grow(g)
	for _, pair := range g.overflow {
		s.occupyPair(pair)
	}
	return s
}

// grow adds the slots that g has beyond the present ones.
func (s *space) grow(g geometry) {
	had := slotNo(len(s.live))
	s.live, s.capacity = append(s.live, make([]uint32, g.slots-int64(had))...), g.capacity()
	s.spill = append(s.spill, make([]int32, g.slots-int64(had))...)
	if !s.version.packs() {
		s.padding = append(s.padding, make([]int32, g.slots-int64(had))...)
	}
	for slot := had; slot < slotNo(g.slots); slot++ {
		s.setFree(slot)
	}
	for _, e := range g.extensions {
		for i := slotNo(0); e.slot >= had && i < slotNo(e.slots()); i++ {
			s.hold(e.slot+i, slotSize)
		}
	}
}

func (s *space) slotOf(a address) slotNo       { return slotNo((a - s.start) / slotSize) }
func (s *space) slotStart(slot slotNo) address { return s.start + address(slot)*slotSize }

func (s *space) setFree(slot slotNo) {
	s.free.set(slot)
	s.stale.set(slot)
	s.freeSlots++
}

func (s *space) hold(slot slotNo, bytes int) {
	if s.live[slot] == 0 {
		s.free.clear(slot)
		s.stale.clear(slot)
		s.freeSlots--
	}
	s.live[slot] += uint32(bytes)
}

func (s *space) unhold(slot slotNo, bytes int) {
	if s.live[slot] -= uint32(bytes); s.live[slot] == 0 {
		s.setFree(slot)
	}
}

// parts yields how many of a block's bytes lie in each of its one or two slots.
func (s *space) parts(e entry) iter.Seq2[slotNo, int] {
	return func(yield func(slotNo, int) bool) {
		slot, bytes := s.slotOf(e.start()), s.version.footprint(e.length())
		n := min(bytes, int(s.slotStart(slot+1)-e.start()))
		if yield(slot, n) && n < bytes {
			yield(slot+1, bytes-n)
		}
	}
}

func (s *space) occupy(e entry) {
	for slot, n := range s.parts(e) {
		s.hold(slot, n)
		s.bytesUsed += int64(n)
	}
	s.tally(e, +1)
}

// release returns a block's bytes to the allocator. If an entry ever named them, call it
// only after the change is flushed: otherwise a crash would revive the old
// entry over new data.
func (s *space) release(e entry) {
	for slot, n := range s.parts(e) {
		s.unhold(slot, n)
		s.bytesUsed -= int64(n)
	}
	s.tally(e, -1)
}

// tally adds a block's spill and padding, or takes them away.
func (s *space) tally(e entry, sign int32) {
	first, last := s.slotOf(e.start()), s.slotOf(pagesEnd(e)-1)
	if first != last {
		s.spill[first] += sign * int32(e.end()-s.slotStart(last))
		s.spill[last] += sign * int32(s.slotStart(last)-e.start())
	}
	if !s.version.packs() {
		packed := version(FormatVersion).footprint(e.length())
		s.padding[last] += sign * int32(s.version.footprint(e.length())-packed)
	}
}

// upgrade counts as the present format does. Since the padding is known, that needs no pass over the table.
func (s *space) upgrade() {
	for slot, n := range s.padding {
		s.live[slot] -= uint32(n)
		s.bytesUsed -= int64(n)
	}
	s.version, s.padding, s.gaps = FormatVersion, nil, s.gaps+1
}

func (s *space) occupyPair(pair slotPair) {
	for _, slot := range pair {
		s.hold(slot, slotSize)
		s.bytesUsed += slotSize
	}
}

func (s *space) releasePair(pair slotPair) {
	for _, slot := range pair {
		s.unhold(slot, slotSize)
		s.bytesUsed -= slotSize
	}
}

// spare returns how many free slots there are beside the reserve.
func (s *space) spare() int64 { return max(s.freeSlots-reserveSlots, 0) }

// lowestFree prefers low slots, which keeps a sparse file small.
func (s *space) lowestFree() slotNo {
	slot, _ := s.free.lowest()
	return slot
}

// place finds room for the blocks of ops, which must then be written together: they may share pages with
// each other, but never with a block of another call. Writing a page again could tear the blocks that it
// already holds. An op for which there is no room stays unplaced.
func (s *space) place(which stream, ops []*op) {
	// Blocks of whole pages go first. They leave no padding, and reading one takes no page more than it must.
	for _, wholePages := range []bool{true, false} {
		for _, o := range ops {
			if (s.version.footprint(len(o.data))%pageSize == 0) != wholePages {
				continue
			}
			if start, ok := s.allocate(which, len(o.data)); ok {
				o.entry = newEntry(o.id, start, len(o.data), blockSum(o.sums))
				s.occupy(o.entry)
			}
		}
	}
	s.streams[which].next = s.streams[which].next.roundUp(pageSize)
}

// allocate returns the start for a block, which the caller must occupy at once.
func (s *space) allocate(which stream, length int) (address, bool) {
	st, size := &s.streams[which], address(s.version.footprint(length))
	st.next = st.next.roundUp(leastAlignment(length))
	if wholeSlot := storedPages(length) == slotPages; wholeSlot || st.next+size > st.end {
		if s.freeSlots == 0 || which == fresh && s.spare() == 0 {
			return 0, false
		}
		if wholeSlot {
			return s.slotStart(s.lowestFree()), true
		}
		s.advance(which)
	}
	st.next += size
	return st.next - size, true
}

// advance moves a stream to a free slot. If the adjacent slot is free, the stream continues into it without
// a gap; otherwise blocks of just over half a slot would waste the other half.
func (s *space) advance(which stream) {
	st := &s.streams[which]
	slot := s.lowestFree()
	next := s.slotStart(slot)
	if st.end != 0 {
		last := s.slotOf(st.end - 1)
		if int(last)+1 < len(s.live) && s.live[last+1] == 0 {
			slot, next = last+1, st.next
		}
		if s.unhold(last, 1); which == fresh && s.live[last] <= urgentBytes {
			s.gaps++
		}
	}
	s.hold(slot, 1)
	st.next, st.end = next, s.slotStart(slot+1)
}

// filling reports whether a stream may still add to the slot.
func (s *space) filling(slot slotNo) bool {
	end := s.slotStart(slot + 1)
	return s.streams[fresh].end == end || s.streams[moved].end == end
}
