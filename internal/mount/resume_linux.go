package mount

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/flatdfs/flatdfs/internal/filelock"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

var errOldKernel = errors.New("the mount's process has ended in the middle of calls, " +
	"and Linux sends those again only from version 6.9 on; restart the programs that use the mount")

// endPoll leaves time for a start in which nothing is amiss, so that it closes the last process's session.
const endPoll = 3 * time.Second

// Serve is Start for a held mount. If another process serves that, it waits until that one has ended or has handed
// it over. cfg.Folder only names it. End it with Close once it has been unmounted, and otherwise with HandOver.
// The context ends only the wait for such a process.
func Serve(leaving context.Context, cfg Config, h *Held) (*Mount, error) {
	ctx, cancel := context.WithCancelCause(context.WithoutCancel(leaving))
	defer cancel(nil)
	go func() { // the cluster may never come back
		for retry.Sleep(ctx, endPoll) == nil {
			if h.HasEnded() {
				cancel(ErrEnded)
			}
		}
	}()
	m := newMount(cfg)
	m.kernel = &kernel{mount: m, device: int(h.Device.Fd()), ended: make(chan struct{})}
	// A process that still serves must not stop for one that cannot reach the cluster.
	steps := []func() error{func() error { return m.dial(ctx) }, func() error { return m.takeOver(leaving, h) }}
	if !h.IsServed() { // until the kernel has its requests back, their programs cannot be killed
		slices.Reverse(steps)
	}
	var left []request
	for _, step := range append(steps, func() (err error) { left, err = m.resume(ctx); return err }) {
		if err := step(); err != nil {
			return nil, cmp.Or(context.Cause(ctx), err)
		}
	}
	m.meta.Go(m.tidyLoop)
	return m, m.kernel.pump.start(left)
}

func (m *Mount) takeOver(leaving context.Context, h *Held) (err error) {
	if err = h.awaitTurn(leaving); err != nil {
		return err
	}
	m.takenAt = time.Now()
	// This is logged at once, since the mount may be unmounted before the cluster can be reached.
	if m.notes, err = openNotes(h); err == nil && len(m.notes.Unsent.Incomplete) > 0 {
		m.cfg.Log.Error("the mount's last process has ended with changes that may not have been committed",
			"files", len(m.notes.Unsent.Inodes))
	}
	h.setField(unsentAt, false) // they are gone, and no pod need wait for them
	if err == nil && m.notes.Init != nil && !m.notes.HandedOver {
		if m.notes.Init.offers(fuse.CAP_HAS_RESEND) && !m.cfg.NoResend {
			m.kernel.notify(fuse.NOTIFY_RESEND, nil)
		} else {
			err = errOldKernel
		}
	}
	if err != nil {
		h.Abandon()
	}
	return err
}

// resume gets the mount ready for requests, and returns those that the last process has left.
func (m *Mount) resume(ctx context.Context) ([]request, error) {
	s := m.notes
	if s.Init == nil {
		first, cancel := context.WithTimeout(ctx, startPatience)
		defer cancel()
		if err := m.connect(first); err != nil {
			return nil, err
		}
		return nil, m.kernel.prepare(nil)
	}
	// Until then the kernel may answer from its caches, so the old leases must stand.
	if err := retry.Sleep(ctx, time.Until(m.takenAt.Add(kernelTimeout+tickTime))); err != nil {
		return nil, err
	}
	for id, ticket := range s.Pending {
		made, tookEffect, err := m.meta.Settle(ctx, ticket)
		if tookEffect || err != nil {
			s.Done = append(s.Done, callNote{ID: id, Made: made, Unknown: err != nil})
		}
	}
	old, left := s.Session, s.LockWaits
	m.root = s.Root
	t, err := m.begin(ctx, 1, old)
	if err == nil {
		err = m.kernel.prepare(s.Init)
	}
	if err != nil {
		return nil, err
	}
	m.restoreHandles()
	if m.noteLoss(); !t.heir {
		m.breakLocks()
	}
	s.Pending, s.HandedOver, s.LockWaits, m.settled, m.resuming = nil, false, nil, slices.Clone(s.Done), true
	m.run(t)
	m.secureInherited(t)
	_ = m.meta.CloseSession(ctx, old) // or else it has expired
	return left, nil
}

func (m *Mount) restoreHandles() {
	s, hs := m.notes, &m.handles
	hs.last, hs.failures, hs.reported = s.LastHandle, s.Failures, s.Reported
	hs.untold, hs.dirUntold = s.Untold, s.DirUntold
	m.rescue.incomplete, m.rescue.lostAt = s.Incomplete, s.LostAt
	for number, n := range s.Files {
		h := hs.add(number, n.Inode)
		h.failures = n.Failures
		h.direct, h.readOnly, h.broken, h.released = n.Direct, n.ReadOnly, n.Broken, n.Released
	}
	for id, n := range s.Locks {
		if f := hs.files[id]; f != nil {
			f.locks, f.lockedVia = n.Ranges, map[filelock.Owner]*handle{}
			for owner, number := range n.Via {
				if h := hs.open[number]; h != nil { // an owner's last note is from before its handle has gone
					f.lockedVia[owner] = h
				}
			}
		}
	}
	for number, n := range s.Dirs {
		h := &dirHandle{inode: n.Inode, first: n.First}
		const dots = 2
		for i, e := range n.Entries {
			h.entries = append(h.entries, dirEntry{string(e.Name), entry{e.Inode, e.Kind}})
			if n.First+uint64(i) >= dots {
				h.after = string(e.Name)
			}
		}
		if hs.dirs[number] = h; n.First+uint64(len(n.Entries)) < dots {
			h.first = math.MaxUint64 // which has it start again
		}
	}
}

// noteLoss has programs told of the changes that the last process had not committed.
// Unless some were of names or of closed files, an fsync of any other file has nothing to report.
func (m *Mount) noteLoss() {
	s := m.notes
	lost := s.Unsent
	if len(lost.Incomplete) == 0 {
		return
	}
	for id := range lost.Inodes {
		if f := m.handles.files[id]; f != nil {
			f.breakHandles()
		}
	}
	merge(&m.handles.untold, lost.Inodes)
	if m.handles.dirUntold = true; lost.ForAll {
		m.handles.failures++
	}
	for id := range lost.Incomplete {
		m.rescue.noteIncomplete(new(tenure), id)
	}
	s.Done = slices.DeleteFunc(s.Done, func(n callNote) bool { return lost.Incomplete[n.Subject] })
}

// secureInherited pins the open files, and only then gives up the leases that have kept others from removing them.
func (m *Mount) secureInherited(t *tenure) {
	c := m.background()
	c.mu.Lock()
	defer c.mu.Unlock()
	files := slices.Collect(maps.Values(c.handles.files))
	c.pinAll(t, files)
	requests := []*wire.Request{t.holdRequest(&wire.Hold{ReturnInherited: true})}
	if f := c.handles.files[c.notes.Locking]; f != nil { // the master may have a lock that no program has heard of
		c.handles.lockSerial++
		op := &wire.Lock{Ranges: f.locks.ToWire(), Serial: c.handles.lockSerial}
		requests = append(requests, t.lockRequest(f, op))
	}
	for _, r := range requests {
		_ = c.unlocked(func() { _, _ = t.session.Call(t.ctx, r) }) // renewLoop hears of a loss too
	}
	c.resuming = false
	c.broadcast()
	for number, h := range c.handles.open {
		if h.released {
			c.spawn(func(c *call) { c.releaseLocked(number) })
		}
	}
	ids := slices.Collect(maps.Keys(c.handles.files))
	go func() { // the kernel may have bytes that were lost, and this waits for requests
		for _, id := range ids {
			m.kernel.dropPages(id)
		}
	}()
}

// handOverTry is how long programs are kept waiting for one attempt, and how long they then run before the next.
const handOverTry = time.Second

// HandOver serves on until another process is ready, and then leaves the mount to it with everything committed.
// The process must end next. It returns false if the mount has been unmounted first.
func (m *Mount) HandOver() (bool, error) {
	h, p := m.notes.held, m.kernel.pump
	for pause := time.Duration(0); ; {
		select {
		case <-m.kernel.ended:
			return false, nil
		case <-time.After(pause):
		}
		if _, ready := h.locker(nextLock); !ready {
			pause = turnPoll
			continue
		}
		if err := p.pause(); err != nil {
			return false, errors.Join(err, p.start(nil))
		}
		for began := time.Now(); time.Since(began) < handOverTry; time.Sleep(time.Millisecond) {
			if m.stopIfIdle() {
				return true, nil
			}
		}
		// A request may be waiting for the cluster, or for one that has not been read.
		if err := p.start(nil); err != nil {
			return false, err
		}
		pause = handOverTry
	}
}

// stopIfIdle keeps the locks if it succeeds, so that nothing happens in this process any more.
func (m *Mount) stopIfIdle() bool {
	p := m.kernel.pump
	p.replying.Lock()
	m.mu.Lock()
	t := m.tenure
	if !t.ended {
		t.sealAll()
		t.hurry(t.queue.last)
	}
	waits, quiet := p.leftOver()
	_, awaited := m.notes.held.locker(nextLock) // the next process may have ended meanwhile
	unfinished := len(t.queue.changes) + len(m.busy) + len(m.rescue.files)
	if !quiet || !awaited || t.ended || m.handles.lockTurn || unfinished > 0 {
		m.mu.Unlock()
		p.replying.Unlock()
		return false
	}
	m.notes.HandedOver, m.notes.LockWaits = true, waits
	m.notes.summarize()
	m.notes.held.setLock(servingLock, unix.F_UNLCK)
	return true
}
