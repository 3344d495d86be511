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
	unreferenced []ident.BlockRef
}

// HasChanges reports whether Cut would return a record.
func (s *State) HasChanges() bool {
	p := &s.log.pending
	return p.metaChanged || len(p.inodes)+len(p.sessions)+len(p.Disks)+len(p.Sets) > 0
}

// PendingSize estimates the size of the next record so far, not counting file names.
func (s *State) PendingSize() int {
	return rowBytes * (len(s.log.pending.inodes) + s.log.pending.Rows())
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
	r.Meta = new(s.ids.meta)
	s.log.markDirty(PageKey{Kind: metaPage})
	slices.Sort(p.inodes)
	p.inodes = slices.Compact(p.inodes)
	r.Inodes = make([]inodeRow, len(p.inodes))
	for i, at := range p.inodes {
		r.Inodes[i] = s.inodeRow(at)
		s.log.markDirty(inodePageKey(at))
	}
	slices.Sort(p.sessions)
	for _, id := range slices.Compact(p.sessions) {
		r.Sessions = append(r.Sessions, s.sessionRow(id))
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

// Apply replays record number seq.
func (s *State) Apply(seq Seq, r *Record) {
	s.log.seq = seq
	if r.Meta != nil {
		s.ids.meta = *r.Meta
		s.log.markDirty(PageKey{Kind: metaPage})
	}
	// Remove all changed inodes from the indexes before adding any of them back, since within one batch a
	// name or a block may have passed from one inode to another.
	relink := make([]bool, len(r.Inodes))
	for i := range r.Inodes {
		row := &r.Inodes[i]
		old := s.inodes.get(row.Slot)
		relink[i] = old.kind() == free || old.parent != row.Parent ||
			string(s.inodes.name(row.Slot)) != string(row.Name)
		if relink[i] {
			s.names.unlink(row.Slot)
		}
		s.count(row.Slot, -1)
		s.extents.unref(old.first)
	}
	for i := range r.Inodes {
		row := &r.Inodes[i]
		n := row.inode()
		if s.inodes.get(row.Slot).kind() == Symlink {
			delete(s.inodes.targets, row.Slot)
		}
		if n.kind() == Symlink {
			s.inodes.targets[row.Slot] = string(row.Target)
		}
		s.inodes.put(row.Slot, n, row.Name)
		if relink[i] {
			s.names.link(row.Slot)
		}
		s.count(row.Slot, +1)
		s.extents.ref(n.first)
		s.log.markDirty(inodePageKey(row.Slot))
	}
	for _, row := range r.Extents {
		s.extents.apply(row)
	}
	s.applyTables(r)
	s.log.pending.unreferenced = s.log.pending.unreferenced[:0]
	s.log.seq = seq + 1
}

func (s *State) applyTables(r *Record) {
	for _, d := range r.Disks {
		s.putDisk(d)
	}
	for _, set := range r.Sets {
		s.putSet(set)
	}
	for _, row := range r.Sessions {
		s.putSession(row)
	}
	for _, row := range r.Outcomes {
		if session := s.sessions[row.Session]; session != nil && row.Sequence >= session.floor {
			session.outcomes[row.Sequence] = row
		}
	}
	for _, e := range r.IDRanges {
		s.ids.putRange(e)
	}
}
