package lease

import (
	"slices"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/filelock"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// Lock replaces a mount's locks on a file, or returns one of another mount that is in the way. The mount's
// tenure must have been checked and, unless this is a claim, AwaitClaims must have returned nil.
func (t *Table) Lock(session ident.Session, id ident.Inode, r *wire.Lock) (blocker *wire.LockRange, err error) {
	h := t.holders[session]
	_, unclaimed := t.unclaimed[h]
	_, known := h.locked[id]
	switch {
	case r.Claim != 0 && (!unclaimed || r.Claim != t.cfg.ID), r.Claim == 0 && r.Serial < h.lockSerial:
		return nil, nil // it comes late, and the mount no longer waits for the reply
	case len(r.Ranges) > wire.MaxLockRanges, len(r.Ranges) > 0 && !known && len(h.locked) >= wire.MaxLockedFiles:
		return nil, fserr.New(syscall.EBUSY, "a mount may lock %d files, and %d ranges of each",
			wire.MaxLockedFiles, wire.MaxLockRanges)
	}
	h.lockSerial = max(h.lockSerial, r.Serial)
	set := make(filelock.Set, len(r.Ranges))
	for i, lock := range r.Ranges {
		set[i] = filelock.FromWire(lock)
	}
	for other, held := range t.locks[id] {
		for _, lock := range set {
			if other == h || slices.Contains(t.locks[id][h], lock) {
				continue
			}
			if in, found := held.Blocker(lock, false); found && !t.revokeIfExpired(other) {
				in.Owner = 0
				return in.ToWire(), nil
			}
		}
	}
	if !r.Test {
		t.setLocks(h, id, set)
	}
	return nil, nil
}

func (t *Table) setLocks(h *holder, id ident.Inode, set filelock.Set) {
	if len(set) == 0 {
		delete(h.locked, id)
		if delete(t.locks[id], h); len(t.locks[id]) == 0 {
			delete(t.locks, id)
		}
		return
	}
	if t.locks[id] == nil {
		t.locks[id] = map[*holder]filelock.Set{}
	}
	t.locks[id][h], h.locked[id] = set, struct{}{}
}
