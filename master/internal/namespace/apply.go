package namespace

import "slices"

// Apply replays record number seq.
func (s *State) Apply(seq Seq, r *Record) {
	s.log.seq, s.format = seq, max(s.format, r.Format)
	if r.Meta != nil {
		s.ids.meta = *r.Meta
		assign(&s.ids.keys, r.More.Keys)
		s.log.markDirty(PageKey{Kind: metaPage})
	}
	// Within one batch, a name, a block or a whole tree may have passed from one inode to another. So all changed
	// inodes first leave the indexes and the totals, then get their new values, and only then return.
	a := applier{state: s, record: r, moves: make([]bool, len(r.Inodes))}
	a.takeOut()
	a.putValues()
	a.putBack()
	a.putTables()
	s.log.pending.unreferenced = s.log.pending.unreferenced[:0]
	s.log.seq = seq + 1
}

type applier struct {
	state  *State
	record *Record
	// moves marks the inode rows that leave their directory. Until they return they have
	// no parent, so what happens below them meanwhile is not charged to their old ancestors.
	moves []bool
	// owners has those that the kept rows among them had.
	owners map[slot]snapshotID
}

func (a *applier) takeOut() {
	s := a.state
	for i := range a.record.Inodes {
		row := &a.record.Inodes[i]
		old := s.inodes.get(row.Slot)
		if a.moves[i] = true; old.kind() == free {
			continue
		}
		a.moves[i] = old.parent != row.Parent || old.kind() != Kind(row.KindMode>>kindShift) ||
			old.kind() == hardLink || string(s.inodes.name(row.Slot)) != string(row.Name)
		if s.count(row.Slot, -1); s.history.isKept(row.Slot) {
			if a.owners == nil {
				a.owners = map[slot]snapshotID{}
			}
			a.owners[row.Slot] = s.history.rows[row.Slot].Owner
			s.history.remove(row.Slot)
		}
		if s.loading {
			continue
		}
		if a.moves[i] {
			s.names.unlink(row.Slot)
			old.parent = noSlot
		} else {
			s.names.charge(old.parent, totals{}.plus(s.names.weight(row.Slot), -1))
		}
		s.extents.unref(old.first)
		s.xattrs.ref(s.inodes.extras(row.Slot).xattrs, -1)
	}
}

func (a *applier) putValues() {
	s, r := a.state, a.record
	for i := range r.Inodes {
		row := &r.Inodes[i]
		n := row.inode()
		if kind := s.inodes.get(row.Slot).kind(); kind == Symlink {
			delete(s.inodes.targets, row.Slot)
		} else if kind == Directory {
			delete(s.inodes.volumes, row.Slot)
		}
		if n.kind() == Symlink {
			s.inodes.targets[row.Slot] = string(row.Target)
		}
		if a.moves[i] {
			n.parent = noSlot
		}
		s.inodes.setExtras(row.Slot, extras{})
		s.inodes.put(row.Slot, n, row.Name)
		s.log.markDirty(inodePageKey(row.Slot))
	}
	for _, row := range r.More.Extras {
		ctimeOffset := row.ChangeTime - s.inodes.get(row.Slot).mtime
		s.inodes.setExtras(row.Slot, extras{ctimeOffset, row.AccessOffset, row.Xattrs, row.Digest})
	}
	for _, row := range r.More.Volumes {
		s.inodes.volumes[row.Slot] = row.volume()
	}
	for _, row := range r.Extents {
		s.extents.apply(row)
	}
}

func (a *applier) putBack() {
	s := a.state
	for _, row := range a.record.More.Kept {
		s.history.add(row, a.owners[row.Slot])
	}
	for i := range a.record.Inodes {
		row := &a.record.Inodes[i]
		n := s.inodes.get(row.Slot)
		if n.kind() == free {
			continue
		}
		if n.parent = row.Parent; s.loading {
			continue
		}
		if a.moves[i] {
			s.names.link(row.Slot)
		} else {
			s.names.charge(n.parent, s.names.weight(row.Slot))
		}
		s.count(row.Slot, +1)
		s.extents.ref(n.first)
		s.xattrs.ref(s.inodes.extras(row.Slot).xattrs, +1)
	}
}

func (a *applier) putTables() {
	s, r := a.state, a.record
	for _, d := range r.Disks {
		s.putDisk(d)
	}
	for _, set := range r.Sets {
		s.putSet(set)
	}
	for _, row := range r.Sessions {
		s.putSession(row)
	}
	for _, row := range r.More.Sessions {
		if session := s.sessions[row.ID]; session != nil {
			s.inodes.reserveAll(session.reserved, -1)
			session.root, session.key, session.reserved = row.Root, row.Key, slices.Clone(row.Reserved)
			s.inodes.reserveAll(session.reserved, +1)
			session.tenure, session.holding = row.Tenure, row.Holding
		}
	}
	for _, row := range r.Outcomes {
		if session := s.sessions[row.Session]; session != nil && row.Sequence >= session.floor {
			session.outcomes[row.Sequence] = row
		}
	}
	for _, e := range r.IDRanges {
		s.ids.putRange(e)
	}
	for _, row := range r.More.Xattrs {
		s.xattrs.put(row)
	}
	for _, row := range r.More.Snapshots {
		if s.snapshots.put(row); row.Position == 0 {
			delete(s.history.owned, row.ID)
		}
	}
}
