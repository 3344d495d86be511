package namespace

import (
	"cmp"
	"slices"

	"github.com/flatdfs/flatdfs/internal/ident"
)

// Period says which part of its volume's schedule has taken a snapshot. It is 0 for one that a caller asked for.
type Period uint8

// The values are stored.
const (
	Hourly Period = 1 + iota
	Daily
	Weekly
)

// Schedule has how many snapshots a volume keeps of each period, from Hourly on.
type Schedule [Weekly]uint32

// maxScheduled leaves a volume room for other snapshots.
const maxScheduled = 1000

// PeriodNames are those for the snapshots of the present hour, day and week.
type PeriodNames [Weekly]string

// Chore is a snapshot that a schedule wants taken, or if Period is 0 removed.
type Chore struct {
	Volume ident.Inode
	Name   string
	Period Period
}

// Chores returns all that are due. A snapshot is removed only once enough newer ones have been taken.
func (s *State) Chores(now PeriodNames) (chores []Chore) {
	doubtful := s.ids.doubtfulBefore()
	for at, v := range s.inodes.volumes {
		id, all := s.inodes.get(at).id(at), s.snapshots.byVolume[at]
		var count Schedule
		for _, each := range slices.Backward(all) {
			if each.Period == 0 || each.Position < doubtful {
				continue
			}
			if count[each.Period-1]++; count[each.Period-1] > v.Schedule[each.Period-1] {
				chores = append(chores, Chore{id, each.Name, 0})
			}
		}
		for p := Hourly; p <= Weekly; p++ {
			if v.Schedule[p-1] > 0 && s.snapshots.named(at, now[p-1]) == nil {
				chores = append(chores, Chore{id, now[p-1], p})
			}
		}
	}
	slices.SortStableFunc(chores, func(a, b Chore) int { return cmp.Compare(a.Volume, b.Volume) })
	return chores
}

// DoChore takes one that Chores has just returned.
func (s *State) DoChore(c Chore, now Time) error {
	if c.Period == 0 {
		return s.removeSnapshot(s.snapshots.named(slot(c.Volume), c.Name))
	}
	return editor{s, now}.takeSnapshot(slot(c.Volume), snapshotRow{Name: c.Name, Period: c.Period})
}
