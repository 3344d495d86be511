package journal

import (
	"errors"
	"sync"

	"github.com/flatdfs/flatdfs/internal/wake"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
)

// maxFeedBytes bounds the records that are buffered for one backup. A backup that falls further behind fails.
const maxFeedBytes = 64 << 20

var errFeedOverrun = errors.New("the namespace changes faster than the backup is read; write it to a faster place")

// feeds hands each record, once etcd has stored it, to the backups that are in progress.
type feeds struct {
	mu   sync.Mutex
	open map[*feed]struct{}
}

type feed struct {
	records []storedRecord
	bytes   int
	more    wake.Signal
}

type storedRecord struct {
	seq  namespace.Seq
	data []byte
}

func (fs *feeds) subscribe() (f *feed, cancel func()) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if fs.open == nil {
		fs.open = map[*feed]struct{}{}
	}
	f = &feed{more: wake.New()}
	fs.open[f] = struct{}{}
	return f, func() {
		fs.mu.Lock()
		defer fs.mu.Unlock()
		delete(fs.open, f)
	}
}

func (fs *feeds) publish(r storedRecord) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	for f := range fs.open {
		if f.bytes <= maxFeedBytes {
			f.records, f.bytes = append(f.records, r), f.bytes+len(r.data)
		}
		f.more.Send()
	}
}

// take returns the records that were published since the last call.
func (fs *feeds) take(f *feed) (records []storedRecord, err error) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if f.bytes > maxFeedBytes {
		return nil, errFeedOverrun
	}
	records, f.records, f.bytes = f.records, nil, 0
	return records, nil
}
