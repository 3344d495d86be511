package namespace

import (
	"slices"

	"github.com/flatdfs/flatdfs/internal/ident"
)

// changeLog tracks what has changed: since the last record, and since each page was last stored.
type changeLog struct {
	seq     Seq // of the record that is being gathered, or 0 while pages are loaded
	pending pending
	dirty   map[PageKey]Seq // the last record that changed each page
}

func (l *changeLog) markDirty(key PageKey) {
	if l.seq > 0 {
		l.dirty[key] = l.seq
	}
}

// pending collects the changes for the next record. For inodes and sessions it notes only which ones have
// changed, and Cut reads their values, so one that changes many times in a batch is logged once.
type pending struct {
	Record
	inodes       []slot
	sessions     []ident.Session
	metaChanged  bool
	bulk         int // bytes that are not in rows of the usual size, and that no request carried
	unreferenced []ident.BlockRef
}

// HasChanges reports whether Cut would return a record.
func (s *State) HasChanges() bool {
	p := &s.log.pending
	return p.metaChanged || len(p.inodes)+len(p.sessions)+len(p.Disks)+len(p.Sets) > 0
}

// PendingSize estimates the size of the next record so far, not counting file names.
func (s *State) PendingSize() int {
	return rowBytes*(len(s.log.pending.inodes)+s.log.pending.Rows()) + s.log.pending.bulk
}

// Latest returns the number of the record that must be durable for all of the present state to be durable.
func (s *State) Latest() Seq {
	if s.HasChanges() {
		return s.log.seq
	}
	return s.log.seq - 1
}

// Cut ends a batch. It returns the record numbered Latest, or nil if nothing
// changed, and the blocks that may be freed once that record is durable.
func (s *State) Cut() (*Record, []ident.BlockRef) {
	if !s.HasChanges() {
		return nil, nil
	}
	p := s.log.pending
	r := &p.Record
	r.Format = s.format
	s.rowWriter().addMeta(r)
	s.log.markDirty(PageKey{Kind: metaPage})
	slices.Sort(p.inodes)
	p.inodes = slices.Compact(p.inodes)
	r.Inodes = make([]inodeRow, 0, len(p.inodes))
	for _, at := range p.inodes {
		s.rowWriter().addInode(r, at)
		s.log.markDirty(inodePageKey(at))
	}
	slices.Sort(p.sessions)
	for _, id := range slices.Compact(p.sessions) {
		s.rowWriter().addSession(r, id)
		s.log.markDirty(PageKey{Kind: sessionPage, Number: uint64(id)})
	}
	s.log.pending = pending{
		Record:   Record{Outcomes: make(outcomeRows, 0, len(r.Outcomes))},
		inodes:   p.inodes[:0],
		sessions: p.sessions[:0],
	}
	s.log.seq++
	// A block that was only shortened, or moved from a draft to a file, is still referenced and must not be freed.
	return r, slices.DeleteFunc(p.unreferenced, func(ref ident.BlockRef) bool { return s.extents.live.has(ref.Block) })
}
