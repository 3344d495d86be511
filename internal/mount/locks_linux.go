package mount

import (
	"errors"
	"math/rand/v2"
	"slices"
	"syscall"
	"time"

	"github.com/flatdfs/flatdfs/internal/filelock"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// The mount decides between its own programs, and tells the master of all its locks on a file whenever they change.

const (
	// A program that waits for a lock asks again this often at first, and at last.
	firstLockPoll, lastLockPoll = time.Millisecond, 50 * time.Millisecond
	// releaseLag allows for the kernel, which tells of a file's last close only after that has returned.
	releaseLag = 2 * time.Millisecond
)

func (t *tenure) lockRequest(f *openFile, op *wire.Lock) *wire.Request {
	return &wire.Request{Tenure: uint64(t.number), At: uint64(f.inode), Op: &wire.Request_Lock{Lock: op}}
}

func (m *Mount) lockClaims(t *tenure, leader uint64) (claims []*wire.Request) {
	for _, f := range m.handles.files {
		if len(f.locks) > 0 {
			claims = append(claims, t.lockRequest(f, &wire.Lock{Ranges: f.locks.ToWire(), Claim: leader}))
		}
	}
	return claims
}

// breakLocks is for a tenure that has ended. Others may have the locks now, so their holders must write no more.
func (m *Mount) breakLocks() {
	for _, f := range m.handles.files {
		if len(f.locks) > 0 {
			m.cfg.Log.Error("a file has lost its locks; writes fail until it is opened again", "inode", f.inode)
			f.breakHandles()
		}
		f.locks, f.lockedVia = nil, nil
	}
}

func (f *openFile) breakHandles() {
	for h := range f.handles {
		h.broken = true
	}
}

// lockChange returns the locks that a file is to have, or else one that is in the way.
type lockChange func(filelock.Set) (_ filelock.Set, blocker *filelock.Range)

// changeLocks makes or tests a change of a file's locks. It returns a lock that is in the way, or nil.
func (c *call) changeLocks(f *openFile, change lockChange, test bool) (blocker *filelock.Range, _ error) {
	hs := &c.handles
	if err := c.waitFor(func() bool { return !hs.lockTurn }); err != nil {
		return nil, err
	}
	hs.lockTurn = true
	defer func() {
		hs.lockTurn = false
		c.broadcast()
	}()
	for {
		t, err := c.live()
		if n := t.nodes[f.inode]; err == nil && n != nil {
			err = c.drain(t, n.creation)
		}
		if errors.Is(err, errSetAside) {
			continue
		}
		set, blocker := change(f.locks)
		if err != nil || blocker != nil || !test && slices.Equal(set, f.locks) {
			return blocker, err
		}
		hs.lockSerial++
		c.noteLocking(f)
		var reply *wire.Reply
		claims, r := t.claims, t.lockRequest(f, &wire.Lock{Ranges: set.ToWire(), Serial: hs.lockSerial, Test: test})
		_ = c.unlocked(func() { reply, err = t.session.Call(t.ctx, r) })
		switch {
		case isLoss(err):
			c.lose(t, err)
		case t.ended || t.claims != claims: // the claims to the new leader may have missed this
		case errors.Is(err, syscall.EBUSY):
			return nil, syscall.ENOLCK
		case err != nil:
			return nil, staleIfGone(err)
		case reply.Blocker != nil:
			return new(filelock.FromWire(reply.Blocker)), nil
		case test:
			return nil, nil
		default:
			f.locks = set
			c.noteLocks(f)
			return nil, nil
		}
	}
}

// tryLocks is changeLocks for a request of the kernel. The change is not left half made if that is interrupted.
func (c *call) tryLocks(f *openFile, change lockChange, test bool) (*filelock.Range, error) {
	var blocker *filelock.Range
	err := c.detached(func(c *call) (err error) {
		blocker, err = c.changeLocks(f, change, test)
		return err
	})
	if err != nil {
		return nil, err
	}
	return blocker, nil
}

func (c *call) testLock(h *handle, r filelock.Range) (*filelock.Range, error) {
	test := func(set filelock.Set) (filelock.Set, *filelock.Range) {
		if blocker, found := set.Blocker(r, true); found {
			return nil, &blocker
		}
		return filelock.Set{r}, nil
	}
	if blocker, err := c.tryLocks(h.openFile, test, true); blocker == nil {
		return nil, err
	}
	if err := c.sleep(releaseLag); err != nil {
		return nil, err
	}
	return c.tryLocks(h.openFile, test, true)
}

func (c *call) lock(h *handle, r filelock.Range, wait bool) error {
	if r.Flock { // flock gives up the old lock before it waits for the new one
		if old := slices.IndexFunc(h.locks, func(held filelock.Range) bool {
			return held.Flock && held.Owner == r.Owner && !held.Exclusive && r.Exclusive
		}); old >= 0 {
			if err := c.unlock(h.openFile, r); err != nil {
				return err
			}
		}
	}
	take := func(set filelock.Set) (filelock.Set, *filelock.Range) {
		if blocker, found := set.Blocker(r, true); found {
			return nil, &blocker
		}
		if len(h.handles) == 0 { // the program has died meanwhile
			return set, nil
		}
		if h.lockedVia == nil {
			h.lockedVia = map[filelock.Owner]*handle{}
		}
		h.lockedVia[r.Owner] = h
		return set.With(r), nil
	}
	for pause := firstLockPoll; ; pause = min(2*pause, lastLockPoll) {
		if blocker, err := c.tryLocks(h.openFile, take, false); blocker == nil {
			return err
		}
		if !wait && pause > firstLockPoll {
			return syscall.EAGAIN
		}
		select {
		case <-c.signalled:
			if wait {
				return syscall.EINTR
			}
		default:
		}
		if err := c.sleep(releaseLag + rand.N(pause)); err != nil {
			return err
		}
	}
}

func (c *call) unlock(f *openFile, r filelock.Range) error {
	if len(f.locks) == 0 && !c.handles.lockTurn {
		return nil
	}
	without := func(set filelock.Set) (filelock.Set, *filelock.Range) { return set.Without(r), nil }
	_, err := c.tryLocks(f, without, false)
	return err
}

// unlockOwner is for the close of any descriptor, which ends the process's fcntl locks on that file.
func (c *call) unlockOwner(f *openFile, owner filelock.Owner) error {
	if f.lockedVia[owner] == nil {
		return nil
	}
	if len(f.locks) == 0 && !c.handles.lockTurn {
		delete(f.lockedVia, owner)
		return nil
	}
	_, err := c.tryLocks(f, func(set filelock.Set) (filelock.Set, *filelock.Range) {
		delete(f.lockedVia, owner) // only in its turn, or another change would note the locks without their owner
		return set.Without(filelock.Range{Owner: owner, Last: filelock.End}), nil
	}, false)
	return err
}

// unlockHandle ends the locks that belong to an open file and not to a process: those of flock and F_OFD_SETLK.
func (c *call) unlockHandle(h *handle) {
	for owner, via := range h.lockedVia {
		if via != h {
			continue
		}
		// It fails only if the file has gone while others of its locks stay, and those go with their own handles.
		_, _ = c.changeLocks(h.openFile, func(set filelock.Set) (filelock.Set, *filelock.Range) {
			if h.lockedVia[owner] != h { // while this waited, the owner has locked through another handle
				return set, nil
			}
			return slices.DeleteFunc(slices.Clone(set), func(r filelock.Range) bool { return r.Owner == owner }), nil
		}, false)
		if h.lockedVia[owner] == h {
			delete(h.lockedVia, owner)
		}
	}
}
