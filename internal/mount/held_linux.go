package mount

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"regexp"
	"time"

	"golang.org/x/sys/unix"
)

// The notes begin with these fields. Two of the bytes are also locked, so that a lock ends with its process.
const (
	versionAt = iota
	unsentAt
	abandonedAt
	startAt     = 8
	headerBytes = 16

	servingLock, nextLock = 0, 1
	notesVersion          = 1
)

var emptyHeader = [headerBytes]byte{versionAt: notesVersion, startAt: headerBytes}

// turnPoll is how often the process that is next looks whether the present one has stopped.
const turnPoll = 10 * time.Millisecond

// Hold mounts cfg.Folder, and starts nothing to serve it. Until a process does, calls wait.
func Hold(cfg Config) (*Held, error) {
	memory, err := unix.MemfdCreate("flatdfs-notes", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, err
	}
	h := &Held{
		Spec:  Spec{ID: rand.Text(), Root: cfg.Root, Folder: cfg.Folder, SyncClose: cfg.SyncClose},
		Notes: os.NewFile(uintptr(memory), "notes"),
	}
	var device int
	if _, err = h.Notes.Write(emptyHeader[:]); err == nil {
		device, err = mountDirectly(cfg)
	}
	if err != nil {
		return nil, errors.Join(err, h.Notes.Close())
	}
	h.Device = os.NewFile(uintptr(device), fuseDevice)
	return h, nil
}

// Close lets go of the mount. Once all have, programs that still use it get ENOTCONN.
func (h *Held) Close() { _, _ = h.Device.Close(), h.Notes.Close() }

// HasEnded reports whether it has been unmounted everywhere, or can never be served again.
func (h *Held) HasEnded() bool {
	polled := []unix.PollFd{{}}
	closed := h.WithDescriptors(func(device, _ int) error {
		polled[0].Fd = int32(device)
		_, _ = unix.Poll(polled, 0)
		return nil
	})
	return closed != nil || polled[0].Revents&unix.POLLERR != 0 || h.field(abandonedAt) != 0
}

// WithDescriptors keeps Close from taking effect while use runs. It fails if Close was called before.
func (h *Held) WithDescriptors(use func(device, notes int) error) error {
	return withDescriptor(h.Device, func(device int) error {
		return withDescriptor(h.Notes, func(notes int) error { return use(device, notes) })
	})
}

func withDescriptor(f *os.File, use func(int) error) error {
	raw, err := f.SyscallConn()
	if err != nil {
		return err
	}
	closed := raw.Control(func(fd uintptr) { err = use(int(fd)) })
	return cmp.Or(closed, err)
}

// Abandon has all holders let go of it.
func (h *Held) Abandon() { h.setField(abandonedAt, true) }

// IsServed reports whether another process serves it.
func (h *Held) IsServed() bool { _, locked := h.locker(servingLock); return locked }

// HasUnsent reports whether such a process has changes that are not in the cluster yet.
func (h *Held) HasUnsent() bool { return h.field(unsentAt) != 0 && h.IsServed() }

// HasLost reports whether a process has ended with such changes, and no other has taken over yet.
func (h *Held) HasLost() bool { return h.field(unsentAt) != 0 && !h.IsServed() }

func (h *Held) field(at int64) byte {
	var b [1]byte
	_, _ = h.Notes.ReadAt(b[:], at) // the header is always there
	return b[0]
}

func (h *Held) setField(at int64, on bool) {
	b := [1]byte{}
	if on {
		b[0] = 1
	}
	_, _ = h.Notes.WriteAt(b[:], at) // this needs no more memory
}

func (h *Held) locker(which int64) (pid int32, locked bool) {
	lock := unix.Flock_t{Type: unix.F_WRLCK, Start: which, Len: 1}
	err := withDescriptor(h.Notes, func(fd int) error { return unix.FcntlFlock(uintptr(fd), unix.F_GETLK, &lock) })
	return lock.Pid, err == nil && lock.Type != unix.F_UNLCK
}

func (h *Held) setLock(which int64, kind int16) bool {
	return unix.FcntlFlock(h.Notes.Fd(), unix.F_SETLK, &unix.Flock_t{Type: kind, Start: which, Len: 1}) == nil
}

var errNotNeeded = errors.New("told to end, and another process still serves the mount")

// awaitLock gives up once leaving has ended, but only if that does not leave the mount without a process.
func (h *Held) awaitLock(leaving context.Context, which int64, needless func() bool) (locked bool, _ error) {
	for !h.setLock(which, unix.F_WRLCK) {
		if needless() {
			return false, nil
		}
		if h.HasEnded() {
			return false, ErrEnded
		}
		if leaving.Err() != nil {
			if pid, served := h.locker(servingLock); served && !IsKilled(int(pid)) {
				return false, errNotNeeded
			}
		}
		time.Sleep(turnPoll)
	}
	return true, nil
}

// awaitTurn returns once this process is the only one that can answer the kernel.
//
// A killed process keeps its lock while one of its threads is stuck in a notification. That thread
// waits for a program, which waits for an answer. So the next process goes ahead without the lock.
func (h *Held) awaitTurn(leaving context.Context) error {
	if version := h.field(versionAt); version != notesVersion {
		return fmt.Errorf("the mount's notes are in format %d; serve it with the flatdfs that made it", version)
	}
	never := func() bool { return false }
	if _, err := h.awaitLock(leaving, nextLock, never); err != nil {
		return err
	}
	const patience = 20 // polls, for the other threads to leave their reads
	dead := 0
	locked, err := h.awaitLock(leaving, servingLock, func() bool {
		if pid, _ := h.locker(servingLock); IsKilled(int(pid)) {
			dead++
		}
		return dead > patience
	})
	if locked || err != nil {
		h.setLock(nextLock, unix.F_UNLCK)
		return err
	}
	go func() {
		_, _ = h.awaitLock(context.WithoutCancel(leaving), servingLock, never)
		h.setLock(nextLock, unix.F_UNLCK)
	}()
	return nil
}

// killed matches a process whose first thread has ended, or that has SIGKILL pending.
var killed = regexp.MustCompile(`(?m)^(State:\s*Z|(Sig|Shd)Pnd:\s*[0-9a-f]*[13579bdf][0-9a-f]{2}$)`)

// IsKilled reports whether a process will run no further, even if it has not ended.
func IsKilled(pid int) bool {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	return killed.Match(status)
}
