// Package lease knows what each mount holds: leases, locks and reserved room. It tells which calls must wait
// for a recall, and revokes all that a mount holds once that has been silent for too long and is in somebody's way.
//
// None of this is in the log, which only says which sessions may hold something. So a new leader makes every
// call on files wait until those mounts have claimed theirs again, or have run out.
//
// A Table is a state machine. It does no I/O, and the leader calls it under its own lock.
package lease

import (
	"maps"
	"time"

	"github.com/flatdfs/flatdfs/internal/filelock"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	// TTL is how long leases last after a renewal, and so how long a dead mount can hold others up.
	TTL = 8 * time.Second
	// maxRecallTime is for how long a mount that does not give a lease back still gets renewals.
	// It is long, since the mount may be waiting for chunkservers with changes that would otherwise be set aside.
	maxRecallTime = time.Minute
)

// Mode is what a lease allows.
type Mode = wire.LeaseMode

// The modes, weakest first.
const (
	None  = wire.LeaseMode_LEASE_MODE_UNSPECIFIED
	Read  = wire.LeaseMode_LEASE_MODE_READ
	Write = wire.LeaseMode_LEASE_MODE_WRITE
)

// Config holds the settings of a Table.
type Config struct {
	Now func() time.Time
	// ID is random. It tells this leader's table from those of others.
	ID uint64
	// AfterRestore says that this leader is the first since a backup was restored.
	AfterRestore bool
}

// Table is all that mounts hold.
type Table struct {
	cfg       Config
	state     *namespace.State
	holders   map[ident.Session]*holder
	unclaimed map[*holder]struct{}
	leases    map[ident.Inode][]*lease
	writes    map[*lease]struct{}
	serial    uint64
	heat      heat
	// awaited has until when each tree that a call waits for gets no new lease that would be in its way.
	awaited map[namespace.Mark]time.Time
	locks   map[ident.Inode]map[*holder]filelock.Set
	settled namespace.Seq
	// inherited is the last record of the earlier leaders.
	inherited namespace.Seq
	stopped   bool // see StopWrites
}

// holder is one tenure of a mount.
type holder struct {
	session ident.Session
	mount   *wire.Mount
	expires time.Time
	leases  map[ident.Inode]*lease
	writes  int64
	recalls map[*lease]struct{}
	locked  map[ident.Inode]struct{}
	// heir is set while its leases are those of an earlier process.
	heir bool
	// lockSerial is that of its last call of Lock.
	lockSerial uint64
	room       map[ident.Inode]namespace.HeldRoom // by volume
	// gaveWay wakes the calls that wait for this mount, and recalled wakes the mount.
	gaveWay, recalled signal
}

// signal wakes all who have asked for its channel.
type signal struct{ c chan struct{} }

func (s *signal) channel() <-chan struct{} {
	if s.c == nil {
		s.c = make(chan struct{})
	}
	return s.c
}

func (s *signal) fire() {
	if s.c != nil {
		close(s.c)
		s.c = nil
	}
}

// Wait tells a call when to try again: once Changed is closed, or at Until.
type Wait struct {
	Changed <-chan struct{}
	Until   time.Time
}

// New returns a table that awaits the claims of the sessions that the log lists as holding.
func New(cfg Config, state *namespace.State) *Table {
	t := &Table{
		cfg: cfg, state: state, holders: map[ident.Session]*holder{}, unclaimed: map[*holder]struct{}{},
		leases: map[ident.Inode][]*lease{}, writes: map[*lease]struct{}{}, heat: heat{},
		awaited: map[namespace.Mark]time.Time{},
		locks:   map[ident.Inode]map[*holder]filelock.Set{},
		// Claims bring serials of earlier leaders, which new ones must not repeat.
		serial: cfg.ID>>1 | 1<<32,
	}
	t.cfg.ID |= 1
	if t.inherited = state.Latest(); state.HasChanges() {
		t.inherited--
	}
	for id := range state.Sessions() {
		if _, holding := state.Tenure(id); holding {
			t.unclaimed[t.addHolder(id)] = struct{}{}
		}
	}
	if cfg.AfterRestore {
		t.RevokeAll()
	}
	return t
}

// RevokeAll is for a restore, since what mounts remember is then newer than the namespace.
func (t *Table) RevokeAll() {
	for _, h := range t.holders {
		t.revoke(h)
	}
}

func (t *Table) addHolder(id ident.Session) *holder {
	t.holders[id] = &holder{
		session: id, expires: t.cfg.Now().Add(TTL), leases: map[ident.Inode]*lease{}, recalls: map[*lease]struct{}{},
		locked: map[ident.Inode]struct{}{}, room: map[ident.Inode]namespace.HeldRoom{},
	}
	return t.holders[id]
}

// ID returns the number that claims must carry. It needs no lock.
func (t *Table) ID() uint64 { return t.cfg.ID }

// Idle reports whether there is no mount.
func (t *Table) Idle() bool { return len(t.holders) == 0 }

// MayHoldUpReads reports whether any read can have to wait.
func (t *Table) MayHoldUpReads() bool { return len(t.writes)+len(t.unclaimed) > 0 }

// Settled returns the record that must be durable before anyone acts on what the table says. Otherwise
// the next leader could let a mount claim what this one has revoked and granted to another.
func (t *Table) Settled() namespace.Seq { return t.settled }

// Close drops what a session holds, as the session ends.
func (t *Table) Close(id ident.Session) {
	if h := t.holders[id]; h != nil {
		t.revoke(h)
	}
}

func (t *Table) revoke(h *holder) {
	for _, l := range h.leases {
		t.lower(l, None)
	}
	for id := range h.locked {
		t.setLocks(h, id, nil)
	}
	for _, room := range h.room {
		t.state.ReleaseRoom(room)
	}
	delete(t.holders, h.session)
	delete(t.unclaimed, h)
	tenure, _ := t.state.Tenure(h.session)
	t.state.SetTenure(h.session, tenure, false)
	t.settled = t.state.Latest()
	h.gaveWay.fire()
	h.recalled.fire()
}

// revokeIfExpired is for a mount that is in somebody's way.
func (t *Table) revokeIfExpired(h *holder) (gone bool) {
	if t.holders[h.session] == h && t.cfg.Now().After(h.expires) {
		t.revoke(h)
	}
	return t.holders[h.session] != h
}

// ResetSilence is for a leader that was frozen or cut off, and so could renew nothing.
func (t *Table) ResetSilence() {
	now := t.cfg.Now()
	for _, h := range t.holders {
		h.expires = now.Add(TTL)
		for l := range h.recalls {
			l.recalledAt = now
		}
	}
}

// Tick forgets the collisions and waits that no longer count.
func (t *Table) Tick() {
	now := t.cfg.Now()
	t.heat.forget(now)
	maps.DeleteFunc(t.awaited, func(_ namespace.Mark, until time.Time) bool { return now.After(until) })
}
