package mount

import (
	"context"
	"errors"
	"slices"

	"github.com/flatdfs/flatdfs/internal/filelock"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/metaclient"
)

// This file keeps the notes of a held mount current. In any other mount it does nothing.

func (h *handle) note() *fileNote {
	return &fileNote{
		Inode: h.inode, Failures: h.failures,
		Direct: h.direct, ReadOnly: h.readOnly, Broken: h.broken, Released: h.released,
	}
}

// noteFile is for a handle that is new, has changed or has gone.
func (m *Mount) noteFile(number handleID) {
	if m.notes == nil {
		return
	}
	var n *fileNote
	if h := m.handles.open[number]; h != nil {
		n = h.note()
	}
	m.notes.write(note{Files: map[handleID]*fileNote{number: n}})
}

// noteDir takes the entries of a reply, and the offset of the first.
func (m *Mount) noteDir(number handleID, first uint64, entries []dirEntry) {
	if m.notes == nil {
		return
	}
	var n *dirNote
	if h := m.handles.dirs[number]; h != nil {
		n = &dirNote{Inode: h.inode, First: first}
		for _, e := range entries {
			n.Entries = append(n.Entries, entryNote{[]byte(e.name), e.inode, e.kind})
		}
	}
	m.notes.write(note{Dirs: map[handleID]*dirNote{number: n}})
}

// noteLocking comes before a change of locks is sent. Only one is under way at a time.
func (m *Mount) noteLocking(f *openFile) {
	if m.notes != nil && m.notes.Locking != f.inode {
		m.notes.write(note{Locking: &f.inode})
	}
}

func (m *Mount) noteLocks(f *openFile) {
	if m.notes == nil {
		return
	}
	var n *lockNote
	if len(f.locks) > 0 {
		n = &lockNote{Ranges: f.locks, Via: map[filelock.Owner]handleID{}}
		for owner, h := range f.lockedVia {
			n.Via[owner] = h.number
		}
	}
	m.notes.write(note{Locks: map[ident.Inode]*lockNote{f.inode: n}})
}

// noteFailures is for a change in what programs are to be told of a loss.
func (m *Mount) noteFailures() {
	s := m.notes
	if s == nil {
		return
	}
	for number := range s.Files {
		s.Files[number] = m.handles.open[number].note()
	}
	for id := range s.Locks {
		if f := m.handles.files[id]; f == nil || len(f.locks) == 0 {
			delete(s.Locks, id)
		}
	}
	s.Failures, s.Reported = m.handles.failures, m.handles.reported
	s.Untold, s.DirUntold = m.handles.untold, m.handles.dirUntold
	s.Incomplete, s.LostAt = m.rescue.incomplete, m.rescue.lostAt
	s.summarize()
}

func newUnsentNote() *unsentNote {
	return &unsentNote{Inodes: map[ident.Inode]bool{}, Incomplete: map[ident.Inode]bool{}}
}

// addUnsent adds to more what a change would lose, beyond what is known. A nil change is one of n's bytes.
func (t *tenure) addUnsent(more, known *unsentNote, ch *change, n *node) {
	ids := [3]ident.Inode{n.id()}
	if ch != nil {
		if ch.request.GetPin() != nil || ch.request.GetDiscard() != nil {
			return
		}
		ids[1], ids[2] = ident.Inode(ch.request.At), ident.Inode(ch.request.ToAt)
	}
	if ch != nil && ch.request.GetCommit().GetInode() == 0 && ch.request.GetSetAttr() == nil {
		more.ForAll = !known.ForAll
	}
	if (ch == nil || ch.request.GetCommit() != nil || ch.request.GetSetAttr() != nil) && !known.Inodes[n.inode] {
		more.Inodes[n.inode] = true
	}
	for _, id := range ids {
		for id != 0 && !known.Incomplete[id] && !more.Incomplete[id] {
			if more.Incomplete[id] = true; t.nodes[id] != nil {
				id = t.nodes[id].parent
			}
		}
	}
}

// noteUnsent is for a change that has just been accepted, as in addUnsent.
func (t *tenure) noteUnsent(ch *change, n *node) {
	if t.notes == nil {
		return
	}
	more := newUnsentNote()
	if t.addUnsent(more, &t.notes.Unsent, ch, n); more.ForAll || len(more.Inodes)+len(more.Incomplete) > 0 {
		t.notes.write(note{MoreUnsent: more})
	}
}

// noteClosed is for a file whose descriptor has been closed, and whose bytes have been sealed.
func (t *tenure) noteClosed(id ident.Inode) {
	if t.notes == nil || !t.notes.Unsent.Inodes[id] {
		return
	}
	if t.queue.closed = t.queue.last; !t.notes.Unsent.ForAll {
		t.notes.write(note{MoreUnsent: &unsentNote{ForAll: true}})
	}
}

// noteCommitted is for when changes have left the queue.
func (t *tenure) noteCommitted() {
	if t.notes == nil {
		return
	}
	left, none := newUnsentNote(), new(unsentNote)
	left.ForAll = t.queue.closed > t.queue.committed
	for _, ch := range t.queue.changes {
		t.addUnsent(left, none, ch, ch.node)
	}
	for n := range t.dirty {
		t.addUnsent(left, none, nil, n)
	}
	t.notes.write(note{Unsent: left})
}

var errKilledMeanwhile = errors.Join(fserr.ErrUnknownOutcome, errors.New("the mount's last process ended meanwhile"))

// once makes the change of a request that must not take effect twice, unless an earlier process has made
// it. It returns the inode that the change has created, if any.
func (c *call) once(change func() (ident.Inode, error)) (ident.Inode, error) {
	s, id := c.notes, c.request&^resentBit
	if s == nil {
		return change()
	}
	if c.request&resentBit != 0 {
		if i := slices.IndexFunc(c.settled, func(n callNote) bool { return n.ID == id }); i >= 0 {
			if c.settled[i].Unknown {
				return 0, errKilledMeanwhile
			}
			return c.settled[i].Made, nil
		}
	}
	c.guarded = id
	made, err := change()
	c.guarded = 0
	switch _, sent := s.Pending[id]; {
	case err == nil && sent:
		s.write(note{Done: &callNote{ID: id, Made: made}})
	case err == nil:
		s.write(note{Done: &callNote{ID: id, Subject: c.subject, Made: made}})
	case sent:
		s.write(note{Pending: map[requestID]metaclient.Ticket{id: {}}})
	}
	return made, err
}

// justOnce is once for a change that creates nothing.
func (c *call) justOnce(change func() error) error {
	_, err := c.once(func() (ident.Inode, error) { return 0, change() })
	return err
}

// sending returns the context for a change at the master.
func (c *call) sending() context.Context {
	id := c.guarded
	if id == 0 {
		return c.meta.Context()
	}
	return metaclient.WithTickets(c.meta.Context(), func(t metaclient.Ticket) {
		c.mu.Lock()
		defer c.mu.Unlock()
		if !t.Answered || c.notes.Pending[id].Sequence == t.Sequence { // else the call has been given up
			c.notes.write(note{Pending: map[requestID]metaclient.Ticket{id: t}})
		}
	})
}
