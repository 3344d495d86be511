package namespace

import (
	"bytes"
	"cmp"
	"iter"
	"maps"
	"slices"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const maxSessions = 100_000

// Sequence numbers the changes of one session.
type Sequence uint64

// Session is the master's state for one writing client. It owns the client's grants and drafts, and keeps the
// outcomes of changes that the client may still retry.
type Session struct {
	ID       ident.Session
	Owner    Owner
	floor    Sequence
	grants   []Grant
	outcomes map[Sequence]outcomeRow
	// The rest is of format 2.
	root     string // of its tenant
	key      uint64 // proves that a caller opened the session
	reserved []reservation
	// tenure is the last one of a mount, and holding whether that has not been revoked.
	tenure  ident.Tenure
	holding bool
}

// Call identifies one change. Every retry of the change carries the same Session and Sequence.
type Call struct {
	Session  ident.Session
	Sequence Sequence
	Floor    Sequence // all of the session's calls before this one have ended
	// After, if not zero, is an earlier call of the session that must have succeeded.
	After Sequence
	// NewInode, if not zero, is a reserved number for the inode that the call creates.
	NewInode ident.Inode
	// Leased marks a change that a mount has accepted already, with room that it had reserved.
	Leased bool
	// Time, if not zero, is when that mount accepted it, by its own clock.
	Time Time
	Scope
}

// Outcome is what a change tells its caller.
type Outcome struct {
	Inode   ident.Inode
	Version ident.Version
	Grant   ident.Block
}

// OpenSession starts a session. A random key that is not zero becomes its SessionKey, in format 2.
func (s *State) OpenSession(owner Owner, key uint64) (ident.Session, error) {
	if len(s.sessions) >= maxSessions {
		return 0, fserr.New(syscall.EBUSY,
			"the master serves %d writing clients at once; share or close some", maxSessions)
	}
	id := ident.Session(s.ids.draw(1))
	s.putSession(sessionRow{ID: id, UID: owner.UID, GID: owner.GID})
	if s.format >= format2 {
		s.sessions[id].key = key
	}
	s.log.pending.sessions = append(s.log.pending.sessions, id)
	return id, nil
}

// anyRoot marks a session of format 1, which stored no root, until its next change shows whose it is.
const anyRoot = "*"

// BindSession reserves a session that has just been opened for callers with this root. Format 1 cannot store that.
func (s *State) BindSession(id ident.Session, root string) {
	if s.format >= format2 {
		s.sessions[id].root = root
	}
}

// MayUseSession reports whether a caller has shown that a session is its own. The key
// alone is not enough: a backup holds it, and a session can outlive any number of backups.
func (s *State) MayUseSession(id ident.Session, key uint64, root string) bool {
	session := s.sessions[id]
	bound := session != nil && session.key != 0 && session.root != anyRoot
	return key == s.SessionKey(id) && (!bound || session.root == root)
}

// SessionKey returns the proof that a caller opened a session. The IDs alone are easy to guess.
func (s *State) SessionKey(id ident.Session) uint64 {
	if session := s.sessions[id]; session != nil && session.key != 0 {
		return session.key
	}
	return s.ids.meta.Key.Session(id)
}

// CloseSession ends a session, closes its grants and drops its drafts. It
// reports whether the session had open grants, under which blocks may be left.
func (s *State) CloseSession(id ident.Session) (hadGrants bool) {
	session := s.sessions[id]
	if session == nil {
		return false
	}
	var drafts []slot
	for at := range s.names.childrenAfter(draftsSlot, draftPrefix(id)) {
		if !bytes.HasPrefix(s.inodes.name(at), []byte(draftPrefix(id))) {
			break
		}
		drafts = append(drafts, at)
	}
	for _, at := range drafts {
		editor{State: s}.dropDraft(at)
	}
	s.putSession(sessionRow{ID: id, Closed: true})
	s.log.pending.sessions = append(s.log.pending.sessions, id)
	return len(session.grants) > 0
}

// HasSession reports whether a session is open.
func (s *State) HasSession(id ident.Session) bool { return s.sessions[id] != nil }

// SessionCount returns how many sessions are open.
func (s *State) SessionCount() int { return len(s.sessions) }

// Sessions yields the open sessions.
func (s *State) Sessions() iter.Seq[ident.Session] { return maps.Keys(s.sessions) }

// Once runs do, unless this call has run before, in which case it returns the recorded outcome. Failures are
// recorded too: otherwise a delayed duplicate of a request could take effect after its caller was told that
// it failed.
func (s *State) Once(call Call, now Time, do func(Change) (Outcome, error)) (Outcome, error) {
	session := s.sessions[call.Session]
	if session == nil {
		return Outcome{}, fserr.ErrSessionExpired
	}
	if row, ok := session.outcomes[call.Sequence]; ok {
		return row.outcome()
	}
	floor := max(session.floor, call.Floor)
	if call.Sequence < floor || call.Sequence-floor >= wire.MaxSequenceWindow {
		return Outcome{}, fserr.New(fserr.ErrInvalid,
			"call %d is outside the session's window, which starts at %d", call.Sequence, floor)
	}
	if _, ran := session.outcomes[call.After]; !ran && call.After >= floor && call.After != 0 {
		return Outcome{}, fserr.ErrOutOfOrder // which is not recorded, so the call can be sent again
	}
	if session.setFloor(floor); s.format >= format2 {
		session.root = call.Root
	}
	edits := editor{s, cmp.Or(call.Time, now)}
	o, err := Change{edits, s.View(call.Scope), session, call.NewInode, call.Leased, now}.run(call, do)
	row := outcomeRow{Session: session.ID, Sequence: call.Sequence, Inode: o.Inode, Version: o.Version, Grant: o.Grant}
	if err != nil {
		row.Failed, row.Code = true, fserr.ToWire(err).Code
	}
	session.outcomes[call.Sequence] = row
	s.log.pending.Outcomes = append(s.log.pending.Outcomes, row)
	s.log.pending.sessions = append(s.log.pending.sessions, session.ID)
	return o, err
}

func (c Change) run(call Call, do func(Change) (Outcome, error)) (_ Outcome, err error) {
	if c.reserved != 0 {
		if !slices.ContainsFunc(c.session.reserved, func(r reservation) bool { return r.has(c.reserved) }) {
			return Outcome{}, fserr.New(fserr.ErrInvalid,
				"the session has not reserved that inode number, or has used it")
		}
		defer func() { // afterwards, or a missing parent could be created in the slot
			// A mount has told programs the number, and needs it again if it has to write the blocks anew.
			if err == nil || !c.leased {
				c.inodes.reserveAll(c.session.takeReserved(c.reserved), -1)
			}
		}()
	}
	if earlier, ran := c.session.outcomes[call.After]; call.After != 0 && (!ran || earlier.Failed) {
		return Outcome{}, fserr.ErrCanceled
	}
	return do(c)
}

func (r outcomeRow) outcome() (Outcome, error) {
	if r.Failed {
		return Outcome{}, fserr.FromWire(&wire.Error{Code: r.Code})
	}
	return Outcome{r.Inode, r.Version, r.Grant}, nil
}

func (s *Session) setFloor(floor Sequence) {
	if floor > s.floor+Sequence(len(s.outcomes)) {
		maps.DeleteFunc(s.outcomes, func(n Sequence, _ outcomeRow) bool { return n < floor })
	} else {
		for n := s.floor; n < floor; n++ {
			delete(s.outcomes, n)
		}
	}
	s.floor = floor
}

func (s *State) putSession(row sessionRow) {
	s.log.markDirty(PageKey{Kind: sessionPage, Number: uint64(row.ID)})
	if row.Closed {
		if session := s.sessions[row.ID]; session != nil {
			s.inodes.reserveAll(session.reserved, -1)
		}
		delete(s.sessions, row.ID)
		return
	}
	session := s.sessions[row.ID]
	if session == nil {
		session = &Session{ID: row.ID, outcomes: map[Sequence]outcomeRow{}}
		s.sessions[row.ID] = session
	}
	session.Owner, session.grants = Owner{row.UID, row.GID}, row.Grants
	session.setFloor(row.Floor)
}

func (s rowWriter) sessionRow(id ident.Session) sessionRow {
	session := s.sessions[id]
	if session == nil {
		return sessionRow{ID: id, Closed: true}
	}
	return sessionRow{
		ID: id, UID: session.Owner.UID, GID: session.Owner.GID,
		Floor: session.floor, Grants: slices.Clone(session.grants),
	}
}
