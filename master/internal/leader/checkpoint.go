package leader

import (
	"time"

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

	// A step rides along with a record, and should not delay it much.
	stepBytes = 112 << 10
	// minPageBytes is what an empty page counts for, so that a step also fits the operations of one transaction.
	minPageBytes = stepBytes / 100
)

// checkpointRound writes, a few at a time, the pages that were dirty at one record.
type checkpointRound struct {
	at    namespace.Seq       // zero between rounds
	pages []namespace.PageKey // of total, those that are still to be written
	total int

	// owed counts the rounds that an idle master still makes: one to compact what the
	// last has deleted, and one more, since etcd counts those pages as free only at its next write.
	owed              int
	endedAt, recordAt time.Time // of the last round, and of the last record
}

type takenPage struct {
	key    namespace.PageKey
	record *namespace.Record
}

func (r *checkpointRound) active() bool { return r.at != 0 }

func (t *Term) checkpointDue(r *checkpointRound) bool {
	logBytes := t.journal.LogBytes()
	limit := min(max(int64(t.state.DirtyCount())*typicalPageBytes, minLogBytes), maxLogBytes, t.cfg.EtcdSpace().QuotaBytes/32)
	return logBytes >= limit ||
		t.etcdIsOver(fullPercent) && time.Since(r.endedAt) > checkpointWhenFull ||
		(logBytes > 0 || r.owed > 0) && min(time.Since(r.recordAt), time.Since(r.endedAt)) > checkpointWhenIdle
}

// logIsAhead reports whether changes must wait for the checkpoint. The log is deleted only when
// that ends, so it may take only a part of the room in etcd, and half of that as the pages get written.
func (t *Term) logIsAhead(r *checkpointRound) bool {
	if !r.active() {
		return false
	}
	share := max(t.logRoom()/8, t.cfg.EtcdSpace().QuotaBytes/128)
	return t.journal.LogBytes() > share+share*int64(r.total-len(r.pages))/int64(max(r.total, 1))
}

// step returns about size bytes of pages to store, and with the last ones the record that
// the checkpoint then reflects. Call it right after Cut.
func (r *checkpointRound) step(state *namespace.State, log *journal.Writer, due bool, size int64) (pages []takenPage, done namespace.Seq) {
	if !r.active() {
		if !due {
			return nil, 0
		}
		// The pages follow from the next round on. So the record that is being
		// cut is never deleted by the transaction that writes it, which etcd refuses.
		r.at, r.pages, r.owed = state.Latest(), state.DirtyPages(), max(r.owed-1, 0)
		if r.total = len(r.pages); log.LogBytes() > 0 {
			r.owed = 2
		}
		log.BeginCheckpoint()
		return nil, 0
	}
	for ; len(r.pages) > 0 && size > 0; r.pages = r.pages[1:] {
		page, bytes := takenPage{r.pages[0], state.TakePage(r.pages[0])}, minPageBytes
		if page.record != nil {
			bytes = max(bytes, page.record.Size())
		}
		pages, size = append(pages, page), size-int64(bytes)
	}
	if len(r.pages) == 0 {
		done, r.at, r.pages, r.endedAt = r.at, 0, nil, time.Now()
	}
	return pages, done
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
