package leader

import (
	"time"

	"github.com/flatdfs/flatdfs/master/internal/etcdroom"
	"github.com/flatdfs/flatdfs/master/internal/journal"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
)

const (
	// A checkpoint starts when the log has outgrown the pages that it would
	// write, within these bounds. The upper one limits a cold start's replay.
	minLogBytes      = 8 << 20
	maxLogBytes      = 64 << 20
	typicalPageBytes = 8 << 10
	// Deletes make room in etcd only at a checkpoint, so a short log gets one too:
	// when the master falls idle, and again and again while etcd is full.
	checkpointWhenIdle = 3 * time.Second
	checkpointWhenFull = 2 * time.Second

	// stepBytes of pages are written together with a record, which they should not delay much.
	stepBytes = 112 << 10
	// minPageBytes is what an empty page counts for, so that a step also fits the operations of one transaction.
	minPageBytes = stepBytes / 100
)

// checkpointer writes checkpoints. Each stores, a few at a time, the pages that were dirty at
// one record, and then has the log up to that record deleted. Only the committer uses it.
type checkpointer struct {
	state   *namespace.State
	journal *journal.Writer
	room    *etcdroom.Guard

	at    namespace.Seq       // the record that the running checkpoint reflects, or zero if none is running
	pages []namespace.PageKey // those that it has yet to write
	total int                 // how many it began with

	// owed counts the checkpoints that an idle master still makes, although they write nothing. One compacts
	// away the log that the last deleted. Another is needed because etcd counts room as free only at its next write.
	owed              int
	endedAt, recordAt time.Time // of the last checkpoint, and of the last record
}

type takenPage struct {
	key    namespace.PageKey
	record *namespace.Record
}

func (c *checkpointer) active() bool { return c.at != 0 }

func (c *checkpointer) isDue() bool {
	logBytes, pageBytes := c.journal.LogBytes(), int64(c.state.DirtyCount())*typicalPageBytes
	return logBytes >= min(max(pageBytes, minLogBytes), maxLogBytes, c.room.QuotaBytes()/32) ||
		c.room.IsFull() && time.Since(c.endedAt) > checkpointWhenFull ||
		(logBytes > 0 || c.owed > 0) && min(time.Since(c.recordAt), time.Since(c.endedAt)) > checkpointWhenIdle
}

// logIsAhead reports whether changes must wait for the checkpoint, since no log is deleted until that ends.
// New log may take one share of the room in etcd at once, and a second one bit by bit as the pages get written.
func (c *checkpointer) logIsAhead() bool {
	if !c.active() {
		return false
	}
	share := c.room.LogShare()
	return c.journal.LogBytes() > share+share*int64(c.total-len(c.pages))/int64(max(c.total, 1))
}

// step returns the next pages to store, of about room bytes at most. With the last ones it also returns the
// record that the checkpoint reflects. Call it right after Cut, under the same hold of the cluster's lock.
func (c *checkpointer) step(cutRecord bool, room int64) (pages []takenPage, done namespace.Seq) {
	if cutRecord {
		c.recordAt = time.Now()
	}
	if !c.active() {
		// The first pages follow with the next record. Otherwise one transaction
		// could write the record that was just cut and delete it too, which etcd refuses.
		if c.isDue() {
			c.begin()
		}
		return nil, 0
	}
	for room = min(room, stepBytes); len(c.pages) > 0 && room > 0; c.pages = c.pages[1:] {
		page, bytes := takenPage{c.pages[0], c.state.TakePage(c.pages[0])}, minPageBytes
		if page.record != nil {
			bytes = max(bytes, page.record.Size())
		}
		pages, room = append(pages, page), room-int64(bytes)
	}
	if len(c.pages) == 0 {
		done, c.at, c.pages, c.endedAt = c.at, 0, nil, time.Now()
	}
	return pages, done
}

func (c *checkpointer) begin() {
	c.at, c.pages, c.owed = c.state.Latest(), c.state.DirtyPages(), max(c.owed-1, 0)
	if c.total = len(c.pages); c.journal.LogBytes() > 0 {
		c.owed = 2
	}
	c.journal.BeginCheckpoint()
}

func encodePages(taken []takenPage) (pages []journal.Page, bytes int64) {
	pages = make([]journal.Page, len(taken))
	for i, page := range taken {
		if pages[i].Key = page.key; page.record != nil {
			pages[i].Value = page.record.Encode()
			bytes += int64(len(pages[i].Value))
		}
	}
	return pages, bytes
}
