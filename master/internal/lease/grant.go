package lease

import (
	"slices"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// birthSerial is that of a lease which comes with a change, so that the mount knows it before the reply.
const birthSerial = 1

type lease struct {
	holder *holder
	inode  ident.Inode
	mode   Mode
	serial uint64
	// keep is the mode that the holder may keep. It is less than mode during a recall.
	keep       Mode
	recalledAt time.Time
	told       bool // of the recall
}

func (l *lease) isRecalled() bool { return l.keep < l.mode }

// Cover returns the inode whose lease covers one that exists.
func (t *Table) Cover(id ident.Inode) ident.Inode {
	if len(t.leases[id]) > 0 {
		return id
	}
	return t.state.Cover(id)
}

// Allowed returns the strongest mode up to want that StopWrites, waiting calls and the collisions on an inode leave.
func (t *Table) Allowed(id ident.Inode, want Mode) Mode {
	if t.stopped {
		want = min(want, Read)
	}
	for tree := range t.awaited {
		if !t.state.Within(id, tree.Inode) {
			continue
		}
		if want = min(want, Read); tree.Use != namespace.Reads {
			return None
		}
	}
	return t.heat.allowed(id, want, t.cfg.Now())
}

// Grant gives a mount the strongest lease up to want that nothing is in the way of, or returns nil.
func (t *Table) Grant(session ident.Session, id ident.Inode, want Mode) *wire.Lease {
	h := t.holders[session]
	if _, unclaimed := t.unclaimed[h]; h == nil || unclaimed {
		return nil
	}
	want = t.Allowed(id, want)
	for _, l := range t.leases[id] {
		switch {
		case l.isRecalled() && (l.holder == h || l.keep == None), l.holder != h && l.mode == Write:
			return nil
		case l.holder != h:
			want = min(want, Read)
		}
	}
	own := h.leases[id]
	if own != nil {
		want = max(want, own.mode)
	}
	if want == None || own == nil && len(h.leases) >= wire.MaxLeases {
		return nil
	}
	t.serial++
	t.put(h, id, want, t.serial)
	return &wire.Lease{Inode: uint64(id), Mode: want, Serial: t.serial}
}

// GrantAtBirth gives a mount the write lease on a directory that it has just made, or on a file that it has just
// pinned under a write lease. The mount has counted on that already, so it loses everything if this cannot be.
func (t *Table) GrantAtBirth(session ident.Session, id ident.Inode) {
	if h := t.holders[session]; h != nil && h.leases[id] == nil {
		t.restore(h, id, Write, birthSerial)
	}
}

// restore adds a lease that the mount says it has. That can only fail for a mount that breaks the protocol.
func (t *Table) restore(h *holder, id ident.Inode, mode Mode, serial uint64) (ok bool) {
	conflicts := func(l *lease) bool { return l.holder != h && max(l.mode, mode) == Write }
	if len(h.leases) >= 2*wire.MaxLeases || slices.ContainsFunc(t.leases[id], conflicts) {
		t.revoke(h)
		return false
	}
	t.put(h, id, mode, serial)
	return true
}

func (t *Table) put(h *holder, id ident.Inode, mode Mode, serial uint64) {
	l := h.leases[id]
	if l == nil {
		l = &lease{holder: h, inode: id}
		h.leases[id], t.leases[id] = l, append(t.leases[id], l)
	}
	if mode == Write && l.mode != Write {
		t.writes[l] = struct{}{}
		h.writes++
	}
	if !l.isRecalled() {
		l.keep = max(l.mode, mode)
	}
	l.mode, l.serial = max(l.mode, mode), serial
}

// lower takes a lease down to a mode, which may be None.
func (t *Table) lower(l *lease, mode Mode) {
	h := l.holder
	if mode >= l.mode {
		return
	}
	if l.mode == Write {
		delete(t.writes, l)
		h.writes--
	}
	if l.mode, l.keep = mode, min(l.keep, mode); !l.isRecalled() {
		delete(h.recalls, l)
	}
	if mode == None {
		delete(h.leases, l.inode)
		rest := slices.DeleteFunc(t.leases[l.inode], func(other *lease) bool { return other == l })
		if t.leases[l.inode] = rest; len(rest) == 0 {
			delete(t.leases, l.inode)
		}
	}
	h.gaveWay.fire()
}
