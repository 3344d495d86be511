package mount

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"math"
	"time"

	"golang.org/x/sys/unix"

	"github.com/flatdfs/flatdfs/internal/filelock"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/metaclient"
)

// The notes of a held mount are lines of JSON after a header, which says where the first one starts. A line is
// written before the reply or the request that depends on it, so a process may be killed at any moment.

const (
	// minNotesBytes is how much is appended before a summary takes its place.
	minNotesBytes = 256 << 10
	// keptCalls is how many finished calls are remembered. Each matters only until its reply has been written.
	keptCalls = 256
)

// legacy is all that one process leaves to the next. A later release must be able to read it.
type legacy struct {
	// Init is the kernel's first request, which it does not send again.
	Init       request
	Root       ident.Inode
	Session    metaclient.Ticket
	LastHandle handleID
	Files      map[handleID]*fileNote
	Dirs       map[handleID]*dirNote
	Locks      map[ident.Inode]*lockNote
	// Locking is the file whose locks the master was last asked to change.
	Locking ident.Inode
	Unsent  unsentNote
	// Calls are those that must not take effect twice: Pending are on their way to the master, and Done have ended.
	Pending map[requestID]metaclient.Ticket
	Done    []callNote
	// These have the same meaning as in handles and in rescue.
	Failures, Reported int
	Untold, Incomplete map[ident.Inode]bool
	DirUntold          bool
	LostAt             time.Time
	// HandedOver is set if the process has answered all requests that it read, other than LockWaits.
	HandedOver bool
	LockWaits  []request
}

type fileNote struct {
	Inode                              ident.Inode
	Failures                           int  `json:",omitzero"`
	Direct, ReadOnly, Broken, Released bool `json:",omitzero"`
}

// dirNote has the entries of the last reply. The kernel goes on from one of them.
type dirNote struct {
	Inode   ident.Inode
	First   uint64      `json:",omitzero"`
	Entries []entryNote `json:",omitzero"`
}

type entryNote struct {
	Name  []byte
	Inode ident.Inode
	Kind  uint32
}

type lockNote struct {
	Ranges filelock.Set
	Via    map[filelock.Owner]handleID
}

// unsentNote says what is lost if the process is killed.
type unsentNote struct {
	// Inodes have changed bytes or attributes. Incomplete has those too, and the directories above any change.
	Inodes, Incomplete map[ident.Inode]bool `json:",omitempty"`
	// ForAll is set if every fsync promises some of it: a change of names, or a file that has been closed.
	ForAll bool `json:",omitzero"`
}

type callNote struct {
	ID requestID
	// Subject is the file or directory with whose unsent changes the call is lost. It is zero if the master
	// has made the change already. Made is the inode that it created.
	Subject, Made ident.Inode `json:",omitzero"`
	Unknown       bool        `json:",omitzero"`
}

// note is one line. In its maps, a nil or zero value removes the entry.
type note struct {
	Summary *legacy                         `json:",omitzero"`
	Files   map[handleID]*fileNote          `json:",omitzero"`
	Dirs    map[handleID]*dirNote           `json:",omitzero"`
	Locks   map[ident.Inode]*lockNote       `json:",omitzero"`
	Pending map[requestID]metaclient.Ticket `json:",omitzero"`
	Locking *ident.Inode                    `json:",omitzero"`
	Done    *callNote                       `json:",omitzero"`
	// Unsent replaces what was known, and MoreUnsent adds to it.
	Unsent, MoreUnsent *unsentNote `json:",omitzero"`
}

func merge[K, V comparable](to *map[K]V, from map[K]V) {
	var zero V
	for key, value := range from {
		if value == zero {
			delete(*to, key)
		} else if *to == nil {
			*to = map[K]V{key: value}
		} else {
			(*to)[key] = value
		}
	}
}

func (l *legacy) apply(n note) {
	assign(l, n.Summary)
	assign(&l.Locking, n.Locking)
	merge(&l.Files, n.Files)
	merge(&l.Dirs, n.Dirs)
	merge(&l.Locks, n.Locks)
	merge(&l.Pending, n.Pending)
	for id := range n.Files {
		l.LastHandle = max(l.LastHandle, id)
	}
	for id := range n.Dirs {
		l.LastHandle = max(l.LastHandle, id)
	}
	if n.Done != nil {
		delete(l.Pending, n.Done.ID)
		l.Done = append(l.Done[max(len(l.Done)+1-keptCalls, 0):], *n.Done)
	}
	if assign(&l.Unsent, n.Unsent); n.MoreUnsent != nil {
		merge(&l.Unsent.Inodes, n.MoreUnsent.Inodes)
		merge(&l.Unsent.Incomplete, n.MoreUnsent.Incomplete)
		l.Unsent.ForAll = l.Unsent.ForAll || n.MoreUnsent.ForAll
	}
}

// parseNotes leaves out a last line that was cut short, and returns the length of the rest.
func parseNotes(lines []byte) (l legacy, length int, _ error) {
	length = bytes.LastIndexByte(lines, '\n') + 1
	for line := range bytes.Lines(lines[:length]) {
		var n note
		if err := json.Unmarshal(line, &n); err != nil {
			return l, 0, fmt.Errorf("the mount's notes are damaged: %w", err)
		}
		l.apply(n)
	}
	maps.DeleteFunc(l.Files, func(_ handleID, n *fileNote) bool { return n == nil })
	maps.DeleteFunc(l.Dirs, func(_ handleID, n *dirNote) bool { return n == nil })
	maps.DeleteFunc(l.Locks, func(_ ident.Inode, n *lockNote) bool { return n == nil })
	return l, length, nil
}

// notes keeps the file and a copy in memory in step. It needs the mount's lock.
type notes struct {
	legacy
	held *Held
	// The lines lie between start and end. A summary is due at limit.
	start, end, limit int64
	flagged           bool // as having unsent changes
}

func openNotes(h *Held) (*notes, error) {
	var start [8]byte
	if _, err := h.Notes.ReadAt(start[:], startAt); err != nil {
		return nil, err
	}
	s := &notes{held: h, start: int64(binary.LittleEndian.Uint64(start[:]))}
	lines, err := io.ReadAll(io.NewSectionReader(h.Notes, s.start, math.MaxInt64-s.start))
	if err != nil {
		return nil, err
	}
	var length int
	if s.legacy, length, err = parseNotes(lines); err != nil {
		return nil, err
	}
	s.end, s.limit = s.start+int64(length), s.start+minNotesBytes
	return s, h.Notes.Truncate(s.end)
}

func (s *notes) write(n note) {
	if s.apply(n); s.end > s.limit {
		s.summarize()
	} else {
		s.append(n)
	}
}

// summarize replaces all lines by one, and frees their memory.
func (s *notes) summarize() {
	start := s.end
	s.append(note{Summary: &s.legacy})
	_, _ = s.held.Notes.WriteAt(binary.LittleEndian.AppendUint64(nil, uint64(start)), startAt)
	const punch = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE
	_ = unix.Fallocate(int(s.held.Notes.Fd()), punch, headerBytes, start-headerBytes)
	s.start, s.limit = start, s.end+max(s.end-start, minNotesBytes)
}

func (s *notes) append(n note) {
	line, err := json.Marshal(n)
	if err == nil {
		_, err = s.held.Notes.WriteAt(append(line, '\n'), s.end)
	}
	if s.end += int64(len(line) + 1); err != nil { // a successor would take what is missing for committed
		panic(fmt.Errorf("writing the mount's notes: %w", err))
	}
	if unsent := len(s.Unsent.Incomplete) > 0; unsent != s.flagged {
		s.flagged = unsent
		s.held.setField(unsentAt, unsent)
	}
}
