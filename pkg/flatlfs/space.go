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

// space allocates data pages. A shared slot is filled from front to back and
// reused only once it is wholly free, so blocks that arrive together lie side
// by side. It is not stored: opening derives it from the table.
type space struct {
	start     pageNo
	live      []uint32 // by slot: pages in use, plus one while a stream fills it
	free      bitmap   // the slots whose count is 0
	stale     bitmap   // the free slots that have not been discarded on the device yet
	freeSlots int64
	pagesUsed int64
	capacity  int64
	streams   [2]struct{ next, end pageNo }
}

func newSpace(g geometry) *space {
	s := &space{start: g.slotsStart()}
	s.grow(g)
	return s
}

// grow adds the slots that g has beyond the present ones.
func (s *space) grow(g geometry) {
	had := slotNo(len(s.live))
	s.live, s.capacity = append(s.live, make([]uint32, g.slots-int64(had))...), g.capacity()
	for slot := had; slot < slotNo(g.slots); slot++ {
		s.setFree(slot)
	}
	for _, e := range g.extensions {
		for i := slotNo(0); e.slot >= had && i < slotNo(e.slots()); i++ {
			s.hold(e.slot+i, slotPages)
		}
	}
}

func (s *space) slotOf(p pageNo) slotNo       { return slotNo((p - s.start) / slotPages) }
func (s *space) firstPage(slot slotNo) pageNo { return s.start + pageNo(slot)*slotPages }

func (s *space) setFree(slot slotNo) {
	s.free.set(slot)
	s.stale.set(slot)
	s.freeSlots++
}

func (s *space) hold(slot slotNo, pages int) {
	if s.live[slot] == 0 {
		s.free.clear(slot)
		s.stale.clear(slot)
		s.freeSlots--
	}
	s.live[slot] += uint32(pages)
}

func (s *space) unhold(slot slotNo, pages int) {
	if s.live[slot] -= uint32(pages); s.live[slot] == 0 {
		s.setFree(slot)
	}
}

// parts yields how many of a block's pages lie in each of its one or two slots.
func (s *space) parts(first pageNo, pages int) iter.Seq2[slotNo, int] {
	return func(yield func(slotNo, int) bool) {
		slot := s.slotOf(first)
		n := min(pages, int(s.firstPage(slot+1)-first))
		if yield(slot, n) && n < pages {
			yield(slot+1, pages-n)
		}
	}
}

func (s *space) occupy(first pageNo, pages int) {
	for slot, n := range s.parts(first, pages) {
		s.hold(slot, n)
	}
	s.pagesUsed += int64(pages)
}

// release returns pages to the allocator. If an entry ever named them, call it
// only after the change is flushed: otherwise a crash would revive the old
// entry over new data.
func (s *space) release(first pageNo, pages int) {
	for slot, n := range s.parts(first, pages) {
		s.unhold(slot, n)
	}
	s.pagesUsed -= int64(pages)
}

// lowestFree prefers low slots, which keeps a sparse file small.
func (s *space) lowestFree() slotNo {
	slot, _ := s.free.lowest()
	return slot
}

func (s *space) allocate(which stream, pages int) (pageNo, bool) {
	st := &s.streams[which]
	if pages == slotPages || st.next+pageNo(pages) > st.end {
		if s.freeSlots == 0 || which == fresh && s.freeSlots <= reserveSlots {
			return 0, false
		}
		if pages == slotPages {
			first := s.firstPage(s.lowestFree())
			s.occupy(first, pages)
			return first, true
		}
		defer s.advance(which)()
	}
	first := st.next
	st.next += pageNo(pages)
	s.occupy(first, pages)
	return first, true
}

// advance moves a stream to a free slot. It returns a function that releases the stream's hold on its
// previous slot. If the adjacent slot is free, the stream continues into it without a gap; otherwise blocks
// of just over half a slot would waste the other half.
func (s *space) advance(which stream) (letGo func()) {
	st := &s.streams[which]
	slot, letGo := s.lowestFree(), func() {}
	first := s.firstPage(slot)
	if st.end != 0 {
		last := s.slotOf(st.end - 1)
		letGo = func() { s.unhold(last, 1) }
		if int(last)+1 < len(s.live) && s.live[last+1] == 0 {
			slot, first = last+1, st.next
		}
	}
	s.hold(slot, 1)
	st.next, st.end = first, s.firstPage(slot+1)
	return letGo
}

// filling reports whether a stream may still add to the slot.
func (s *space) filling(slot slotNo) bool {
	end := s.firstPage(slot + 1)
	return s.streams[fresh].end == end || s.streams[moved].end == end
}
