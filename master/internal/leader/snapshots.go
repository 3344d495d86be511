package leader

import (
	"fmt"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// diffEntries keeps a reply within its size, although each difference may have two link targets and a path.
const diffEntries = 256

func (rd reader) listSnapshots(view namespace.View, r *wire.ListSnapshots, reply *answer) error {
	all, directory, err := view.Snapshots(string(r.Path))
	reply.Snapshots = &wire.Snapshots{Directory: []byte(directory)}
	for _, s := range all {
		reply.Snapshots.All = append(reply.Snapshots.All, &wire.Snapshot{
			Name: []byte(s.Name), Root: uint64(s.Root), TimeNanos: int64(s.Time), UsedBytes: s.Bytes, Entries: s.Files,
			Scheduled: s.Period != 0, Recursive: s.Recursive, IsPart: s.IsPart, Restoring: s.Restoring,
		})
	}
	return err
}

func (rd reader) diff(view namespace.View, r *wire.Diff, reply *answer) error {
	found, next, err := view.Diff(ident.Inode(r.Base), ident.Inode(r.Inode), string(r.After), diffEntries)
	bytes := 0
	for _, d := range found {
		out := &wire.Difference{IsNew: d.IsNew, From: []byte(d.From), NewContents: d.NewContents, NewAttrs: d.NewAttrs}
		var name []byte
		if d.Removed != nil {
			out.Removed, name = rd.describe(d.Removed, reply), d.Removed.Name
		}
		if d.Info != nil {
			out.Entry, name = rd.describe(d.Info, reply), d.Info.Name
		}
		reply.Differences = append(reply.Differences, out)
		if bytes += out.SizeVT(); bytes > listBytes {
			next = string(name)
			break
		}
	}
	if reply.More = next != ""; reply.More {
		reply.Cursor = [][]byte{[]byte(next)}
	}
	return err
}

const (
	// maxChores bounds the scheduled snapshots that are taken or removed in one step.
	maxChores = 256
	// schedulePoll is how soon a schedule acts on a new hour, or tries again after a failure.
	schedulePoll = 15 * time.Second
)

// periodNames are the same throughout an hour, a day and a week of UTC.
func periodNames(t time.Time) namespace.PeriodNames {
	t = t.UTC()
	year, week := t.ISOWeek()
	weekly := fmt.Sprintf("weekly-%d-W%02d", year, week)
	return namespace.PeriodNames{t.Format("hourly-2006-01-02-15"), t.Format("daily-2006-01-02"), weekly}
}

// followSchedules takes and removes the snapshots that are due. One that meets a lease waits for the next tick.
func (t *Term) followSchedules() {
	c := t.cluster
	if time.Now().Before(c.choresDue) || !c.mayExpire() {
		return
	}
	c.choresDue = time.Now().Add(schedulePoll)
	rd, done := newReader(c, ""), 0
	for _, chore := range c.state.Chores(periodNames(time.Now())) {
		r := &wire.Request{At: uint64(chore.Volume)}
		r.Op = &wire.Request_TakeSnapshot{TakeSnapshot: new(wire.TakeSnapshot)}
		if chore.Period == 0 {
			r.Op = &wire.Request_RemoveSnapshot{RemoveSnapshot: &wire.RemoveSnapshot{Name: []byte(chore.Name)}}
		}
		if done >= maxChores {
			break
		}
		if t.checkRoomFor(r) != nil {
			continue
		}
		if c.clearWay(rd, r, 0) != nil || c.state.DoChore(chore, now()) == nil {
			c.choresDue, done = time.Time{}, done+1
		}
	}
}
