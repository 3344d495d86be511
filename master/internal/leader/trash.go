package leader

import (
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/etcdroom"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

func cursorOf(names [][]byte) (cursor namespace.TrashCursor) {
	for _, name := range names {
		cursor = append(cursor, string(name))
	}
	return cursor
}

func cursorToWire(cursor namespace.TrashCursor) (names [][]byte) {
	for _, name := range cursor {
		names = append(names, []byte(name))
	}
	return names
}

func (rd reader) listTrash(view namespace.View, r *wire.ListTrash, reply *answer) error {
	found, next, err := view.ListTrash(string(r.Path), r.Summary, cursorOf(r.Cursor))
	for _, t := range found {
		reply.Trashed = append(reply.Trashed, &wire.Trashed{
			Path: []byte(t.Path), IsDirectory: t.Kind == namespace.Directory, TimeNanos: int64(t.Time),
			Batch: uint64(t.Batch), FirstNanos: int64(t.First), LastNanos: int64(t.Last),
			UsedBytes: t.Bytes, Entries: t.Files, Whole: t.Whole,
		})
	}
	reply.Cursor, reply.More = cursorToWire(next), next != nil
	return err
}

// applyUntrash has a version in its outcome if there is more to do. The cursor is not logged, since a step can be
// repeated.
func applyUntrash(c namespace.Change, r *wire.Untrash, reply *answer) (o namespace.Outcome, _ error) {
	step, err := c.Untrash(string(r.Path), ident.Version(r.Batch), cursorOf(r.Cursor))
	if reply.Cursor, reply.Left = cursorToWire(step.Next), step.Left; step.Next != nil {
		o.Version = 1
	}
	return o, err
}

const (
	// The trash gives way to keep this part of the disks free, and of what etcd may hold.
	trashReserve = 4
	// givingWayTime lets the disks and etcd report the room that the trash has given up.
	givingWayTime = 2 * time.Second
	// etcdBytesPerName is on the high side, so that the trash gives way in several steps and not too far.
	etcdBytesPerName = 256
)

// mayExpire is false until the disks have shown whether etcd was restored.
func (c *cluster) mayExpire() bool { return !c.disks.SafeMode() && !c.disks.AwaitsMarks() }

// shrinkTrash gives room up before writers run out of it. urgent says that one has.
func (t *Term) shrinkTrash(urgent bool) {
	c := t.cluster
	if time.Since(c.gaveWay) < givingWayTime && (!urgent || time.Since(c.gaveWay) < givingWayTime/8) ||
		!c.mayExpire() {
		return
	}
	free, capacity := c.allocator.Room()
	want := namespace.Room{Bytes: capacity/trashReserve - free}
	if urgent {
		want.Bytes = max(want.Bytes, capacity/trashReserve/4)
	}
	if space := t.room.Space(); space.QuotaBytes > 0 {
		limit := etcdroom.Limit(space)
		want.Files = (space.UsedBytes - limit + limit/trashReserve) / etcdBytesPerName
	}
	if (want.Bytes > 0 || want.Files > 0) && c.state.ShrinkTrash(now(), want, urgent) != (namespace.Room{}) {
		c.gaveWay = time.Now()
	}
}
