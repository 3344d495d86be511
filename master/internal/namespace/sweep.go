package namespace

import (
	"cmp"
	"maps"
	"slices"
)

// Tidy does about limit rows of the work that calls have left behind, and reports whether there is more.
func (s *State) Tidy(now Time, limit int) (more bool) {
	if len(s.snapshots.restoring) > 0 {
		editor{s, now}.rollBack(limit)
	}
	s.Reap(limit)
	s.sweep(limit)
	return s.IsUntidy()
}

// IsUntidy reports whether Tidy has work.
func (s *State) IsUntidy() bool {
	return s.HasRemovedTrees() || len(s.snapshots.deleted)+len(s.snapshots.restoring) > 0
}

// neighbours returns the position from which a kept row was live, and the state of the same inode before it, if any.
func (h *history) neighbours(row keptRow) (born position, earlier slot) {
	born = position(h.inodes.get(row.Slot).version)
	states := h.states[row.Of]
	i := slices.Index(states, row.Slot)
	if i > 0 && h.rows[states[i-1]].Flags&ended == 0 {
		earlier = states[i-1]
	}
	for i > 0 && h.rows[states[i-1]].Died == row.Died {
		i--
	}
	if i > 0 {
		born = max(born, h.rows[states[i-1]].Died)
	}
	return born, earlier
}

// sweep passes the rows of deleted snapshots on to the snapshot before, or frees them if they are newer than that.
func (s *State) sweep(limit int) {
	t, h := &s.snapshots, &s.history
	for _, id := range slices.Sorted(maps.Keys(t.deleted)) {
		for heir := t.standing(id); len(h.owned[id]) > 0; limit-- {
			if limit <= 0 {
				return
			}
			last := len(h.owned[id]) - 1
			row, ok := h.rows[h.owned[id][last]]
			if h.owned[id] = h.owned[id][:last]; !ok || row.Owner != id {
				continue
			}
			if born, earlier := h.neighbours(row); heir != nil && heir.Position >= born {
				row.Owner = heir.ID
				h.update(row)
			} else {
				limit -= s.freeKept(row, earlier)
			}
		}
	}
	if len(t.deleted) == 0 || s.HasRemovedTrees() { // their names may refer to a deleted snapshot
		return
	}
	var followers []snapshotRow
	for _, each := range t.byID {
		if row := each.snapshotRow; !row.Deleted && t.deleted[row.Previous] != nil {
			row.Previous = t.standing(row.Previous).id()
			followers = append(followers, row)
		}
	}
	slices.SortFunc(followers, func(a, b snapshotRow) int { return cmp.Compare(a.ID, b.ID) })
	for _, row := range followers {
		t.change(row)
	}
	for _, id := range slices.Sorted(maps.Keys(t.deleted)) {
		t.change(snapshotRow{ID: id})
		delete(h.owned, id)
	}
}

// freeKept returns how many extents it has dealt with.
func (s *State) freeKept(row keptRow, earlier slot) (extents int) {
	at := row.Slot
	for e := range s.extents.from(at, 1) {
		if extents++; earlier != noSlot {
			s.extents.offer(earlier, e)
		}
	}
	s.history.flag(earlier, row.Flags&(ended|firstReplaced))
	s.history.remove(at)
	if extents > 0 {
		s.extents.record(extentRow{Slot: at, Index: 1})
	}
	s.extents.unref(s.inodes.get(at).first)
	s.release(at)
	s.log.pending.inodes = append(s.log.pending.inodes, at)
	return extents
}

// measureRows is how many kept rows and extents one call of MeasureSnapshot looks at.
const measureRows = 8192

// MeasureSnapshot counts a part of the bytes that deleting a snapshot would free. Call it with
// from 0, and then with each next until that is 0. A block that several of its files share is not counted.
func (v View) MeasureSnapshot(path, name string, from int64) (bytes, next int64, err error) {
	which, err := v.reading().snapshotAt(path, name)
	if err != nil || which.IsPart {
		return 0, 0, err
	}
	s, work := v.state, 0
	for _, part := range s.snapshots.withParts(which) {
		rows, heir := s.history.owned[part.ID], s.snapshots.standing(part.Previous)
		skip := min(max(from-next, 0), int64(len(rows)))
		next += skip
		for _, at := range rows[skip:] {
			if work >= measureRows {
				return bytes, next, nil
			}
			next, work = next+1, work+1
			born, earlier := s.history.neighbours(s.history.rows[at])
			if heir != nil && heir.Position >= born {
				continue
			}
			for e := range s.extents.from(at, 0) {
				_, shared := s.extents.live.shared[e.Block]
				passesOn := e.Index > 0 && earlier != noSlot && s.extents.get(earlier, e.Index).Block == 0
				if work++; !shared && !passesOn && e.BlockRef != wasHole {
					bytes += int64(e.Length)
				}
			}
		}
	}
	return bytes, 0, nil
}

// Retained is what the cluster keeps beside its files.
type Retained struct {
	Snapshots int64
	// SnapshotBytes are those of removed and overwritten data. They may also count as a clone's.
	SnapshotBytes int64
	TrashBytes    int64
}

// Retained sums it up.
func (s *State) Retained() Retained {
	return Retained{
		Snapshots:     int64(len(s.snapshots.byID) - len(s.snapshots.deleted)),
		SnapshotBytes: min(s.history.bytes, s.TotalUsage().Bytes),
		TrashBytes:    s.trashes().trashTotals().stored,
	}
}
