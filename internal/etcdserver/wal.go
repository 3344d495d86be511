package etcdserver

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"go.etcd.io/etcd/client/pkg/v3/fileutil"
	"go.etcd.io/etcd/server/v3/storage/datadir"
	"go.etcd.io/etcd/server/v3/storage/wal"
)

const (
	segmentSuffix = ".wal"
	snapSuffix    = ".snap"
	// overshoot is reserved beyond a segment's nominal size, because the last write into a segment runs past it.
	overshoot = 4 << 20
)

// walFolder watches etcd's write-ahead log. etcd writes to the last segment, and keeps the next one
// allocated as 0.tmp or 1.tmp. If it once fails to allocate that, it dies at the end of the last segment.
type walFolder struct {
	dir, snapDir string
	// spare holds the room for the next segment across a restart.
	spare string
	// inherited are the snap files that earlier runs left. purge does not trust them, because a crash may
	// have come between writing the file and recording the snapshot in the WAL.
	inherited []string
	// tail and written let end resume its scan: the first written bytes of segment tail are known to hold records.
	tail    string
	written int64
}

func newWALFolder(dataDir string) *walFolder {
	snapDir := datadir.ToSnapDir(dataDir)
	return &walFolder{
		dir:       datadir.ToWALDir(dataDir),
		snapDir:   snapDir,
		spare:     filepath.Join(dataDir, "spare"),
		inherited: filesIn(snapDir, snapSuffix),
	}
}

// filesIn returns the paths of the files with a suffix, in order.
func filesIn(dir, suffix string) (paths []string) {
	entries, _ := os.ReadDir(dir) // what cannot be seen counts as absent, which errs towards no room
	for _, entry := range entries {
		if strings.HasSuffix(entry.Name(), suffix) {
			paths = append(paths, filepath.Join(dir, entry.Name()))
		}
	}
	return paths
}

func (w *walFolder) segments() []string { return filesIn(w.dir, segmentSuffix) }

// next returns the path of the next segment, or "" unless it is there in full.
func (w *walFolder) next() string {
	for _, path := range filesIn(w.dir, ".tmp") {
		if info, err := os.Stat(path); err == nil && info.Size() >= wal.SegmentSizeBytes {
			return path
		}
	}
	return ""
}

// room returns how many bytes etcd can log at least, with or without a next segment.
func (w *walFolder) room(hasNext bool) int64 {
	segments := w.segments()
	if len(segments) == 0 {
		return 0
	}
	tail, whole := segments[len(segments)-1], wal.SegmentSizeBytes+overshoot
	held := reserve(tail, whole, 0)
	if hasNext && held >= whole {
		return wal.SegmentSizeBytes
	}
	end := w.end(tail)
	if end >= wal.SegmentSizeBytes && (w.next() != "" || !slices.Equal(segments, w.segments())) {
		return wal.SegmentSizeBytes // etcd is just changing over to the next segment
	}
	return min(held, wal.SegmentSizeBytes) - end
}

// end returns the offset at which a segment's records end. Each record is preceded by its length, and the
// last is followed by zeros.
func (w *walFolder) end(segment string) int64 {
	f, err := os.Open(segment)
	if err != nil {
		return wal.SegmentSizeBytes
	}
	defer f.Close()
	if segment != w.tail {
		w.tail, w.written = segment, 0
	}
	r := bufio.NewReader(io.NewSectionReader(f, w.written, 2*wal.SegmentSizeBytes))
	for {
		var length uint64
		if binary.Read(r, binary.LittleEndian, &length) != nil || length == 0 {
			return w.written
		}
		// The top byte of the length describes the padding. Drop it, and round up to a multiple of eight.
		n, err := io.CopyN(io.Discard, r, int64(length<<8>>8+7)&^7)
		if err != nil {
			return w.written + 8 + n
		}
		w.written += 8 + n
	}
}

// purge deletes the segments that lie wholly before the newest snapshot, except for the last keep. It
// replaces etcd's own purge, which runs too late for a small volume, and would also trust a snapshot whose
// file could not be saved.
func (w *walFolder) purge(keep int, applied uint64) {
	segments, snaps := w.segments(), filesIn(w.snapDir, snapSuffix)
	if len(segments) <= keep || len(snaps) == 0 || slices.Contains(w.inherited, snaps[len(snaps)-1]) {
		return
	}
	// Until etcd has applied a later entry, the snapshot may not be in the WAL yet.
	snapshot, ok := indexIn(snaps[len(snaps)-1])
	if !ok || snapshot >= applied {
		return
	}
	for i, segment := range segments[:len(segments)-keep] {
		if following, ok := indexIn(segments[i+1]); !ok || following >= snapshot {
			return
		}
		lock, err := fileutil.TryLockFile(segment, os.O_WRONLY, fileutil.PrivateFileMode)
		if err != nil {
			return // etcd still needs it
		}
		err = os.Remove(segment)
		if _ = lock.Close(); err != nil {
			return
		}
	}
}

// indexIn returns the raft index in the name of a snap file, or that of a segment's first entry.
func indexIn(path string) (index uint64, ok bool) {
	_, err := fmt.Sscanf(filepath.Base(path), "%x-%x.", new(uint64), &index)
	return index, err == nil
}

// dropPartial deletes a next segment that etcd failed to allocate in full. A complete one stays, since etcd
// may be about to switch to it.
func (w *walFolder) dropPartial() {
	for _, path := range filesIn(w.dir, ".tmp") {
		if info, err := os.Stat(path); err == nil && info.Size() < wal.SegmentSizeBytes {
			_ = os.Remove(path)
		}
	}
}

// firstNext is the name under which a starting etcd prepares its next segment.
func (w *walFolder) firstNext() string { return filepath.Join(w.dir, "0.tmp") }

// holdNext preallocates the next segment while etcd is stopped, and reports whether it could. etcd deletes
// its own when it stops, and another program could then take the space.
func (w *walFolder) holdNext() bool {
	_ = os.Rename(filepath.Join(w.dir, "1.tmp"), w.firstNext()) // if a crash has left one
	return holdSegment(w.firstNext())
}

func holdSegment(path string) bool {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, fileutil.PrivateFileMode)
	if err != nil {
		return !isNoSpace(err) // etcd will say what else is wrong
	}
	defer f.Close()
	if !isNoSpace(allocate(f, 0, wal.SegmentSizeBytes)) {
		return true
	}
	if info, err := f.Stat(); err == nil && allocatedBytes(info) < wal.SegmentSizeBytes {
		_ = os.Remove(f.Name()) // a part is of no use
	}
	return false
}

// roomToStart returns how many bytes a stopped etcd could log once it is started. At its start etcd frees the
// unused rest of the last segment, allocates it again, and dies if that fails. So the next segment is
// allocated beforehand, where it cannot compete for the space that was just freed.
func (w *walFolder) roomToStart() int64 {
	_ = os.Rename(w.spare, w.firstNext()) // if there is one
	hasNext := len(filesIn(w.dir, ".tmp")) > 0
	if !hasNext && freeBytes(w.dir) < wal.SegmentSizeBytes || !w.holdNext() {
		return 0
	}
	return w.room(true)
}
