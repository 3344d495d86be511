package lease

import (
	"iter"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
)

// conflicts yields the leases of others that are in the way of a call, each with the call's use of it.
func (t *Table) conflicts(caller ident.Session, f *namespace.Footprint) iter.Seq2[*lease, namespace.Use] {
	return func(yield func(*lease, namespace.Use) bool) {
		for _, mark := range f.Marks {
			for _, l := range t.leases[mark.Inode] {
				if mark.Use == namespace.Reads && l.mode != Write {
					break // a write lease has no other beside it
				}
				harmless := l.holder.session == caller || mark.Use == namespace.Awaits && l.keep != None
				if !harmless && !yield(l, mark.Use) {
					return
				}
			}
		}
		for _, tree := range f.Trees {
			for l := range t.candidates(tree.Use) {
				if l.holder.session != caller && t.state.Within(l.inode, tree.Inode) && !yield(l, tree.Use) {
					return
				}
			}
		}
	}
}

func (t *Table) candidates(use namespace.Use) iter.Seq[*lease] {
	return func(yield func(*lease) bool) {
		for _, h := range t.holders {
			if use == namespace.Reads && h.writes == 0 {
				continue
			}
			for _, l := range h.leases {
				if (use != namespace.Reads || l.mode == Write) && !yield(l) {
					return
				}
			}
		}
	}
}

// Blocks reports whether Clear would have anything to do. It changes nothing.
func (t *Table) Blocks(caller ident.Session, f *namespace.Footprint) bool {
	for range t.conflicts(caller, f) {
		return true
	}
	return len(t.unclaimed) > 0 && len(f.Marks) > 0
}

// AwaitClaims returns nil once the table knows all that mounts hold.
func (t *Table) AwaitClaims() *Wait {
	for h := range t.unclaimed {
		if !t.revokeIfExpired(h) {
			return &Wait{h.gaveWay.channel(), h.expires}
		}
	}
	return nil
}

// Clear recalls the leases that are in the way of a call. It returns nil if the call may run now.
func (t *Table) Clear(caller ident.Session, f *namespace.Footprint) (wait *Wait) {
	if len(f.Marks) == 0 {
		return nil
	}
	if wait = t.AwaitClaims(); wait != nil {
		return wait
	}
	type conflict struct {
		*lease
		use namespace.Use
	}
	var all []conflict // gathered first, since a revocation changes the lists
	for l, use := range t.conflicts(caller, f) {
		all = append(all, conflict{l, use})
	}
	for _, c := range all {
		if t.revokeIfExpired(c.holder) {
			continue
		}
		if t.recall(c.lease, c.use); wait == nil && c.use != namespace.Unsettles {
			wait = &Wait{c.holder.gaveWay.channel(), c.holder.expires}
		}
	}
	for _, tree := range f.Trees {
		if delete(t.awaited, tree); wait != nil && len(t.awaited) < maxAwaited {
			t.awaited[tree] = t.cfg.Now().Add(awaitTime)
		}
	}
	return wait
}

const (
	// awaitTime is for how long a tree stays clear for a call that is not tried again. Busy
	// mounts would otherwise take new leases in a large tree as fast as they give old ones back.
	awaitTime  = 3 * time.Second
	maxAwaited = 256
)

func (t *Table) recall(l *lease, use namespace.Use) {
	keep, now := None, t.cfg.Now()
	if use == namespace.Reads {
		keep = Read
	}
	if keep >= l.keep {
		return
	}
	first := true // one call that recalls many leases is one collision
	for _, other := range t.leases[l.inode] {
		first = first && other.keep > keep
	}
	if first && use != namespace.Unsettles {
		t.heat.collide(l.inode, keep+1, now)
	}
	t.askBack(l, keep)
}

// StopWrites recalls all write leases and grants no more, or else allows them again. It is for a
// cluster that refuses changes, so that programs get the error from their own calls.
func (t *Table) StopWrites(stop bool) {
	if t.stopped = stop; !stop {
		return
	}
	for l := range t.writes {
		if !l.isRecalled() {
			t.askBack(l, Read)
		}
	}
}

func (t *Table) askBack(l *lease, keep Mode) {
	if !l.isRecalled() {
		l.recalledAt = t.cfg.Now()
	}
	l.keep, l.told = keep, false
	l.holder.recalls[l] = struct{}{}
	l.holder.recalled.fire()
}
