package mount

import (
	"errors"
	"os"
	"regexp"
	"strconv"
	"syscall"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
)

const (
	// interruptAfter is how long a call goes on although a signal has come for a program that handles it. Few
	// programs expect EINTR from a file, and Go's own preemption is a signal, so this outlasts a failover.
	interruptAfter = 10 * time.Second
	killPoll       = 20 * time.Millisecond
	// maxRounds is how often a change gathers what it needs under leases before it goes to the master instead.
	maxRounds = 12
)

// errAbandoned ends the wait for a change that goes on. Unlike EINTR, it does not invite the program to repeat it.
var errAbandoned = errors.New("interrupted while the change was on its way")

// call is one request of the kernel, or some work in the background. Its methods need the mount's lock.
type call struct {
	*Mount
	// signalled is closed once a signal has come for the thread pid.
	signalled <-chan struct{}
	pid       uint32
	end       <-chan struct{}
	began     time.Time
	// closes is set for a request that a thread may make as it ends, when no signal reaches it any more.
	closes bool
	// request is about the inode subject. guarded is its number while it is within once.
	request, guarded requestID
	subject          ident.Inode
	// waits counts how often the call has let go of the lock.
	waits int
}

func (m *Mount) background() *call { return &call{Mount: m} }

// spawn runs work in the background, with the lock held.
func (m *Mount) spawn(work func(*call)) {
	go func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		work(m.background())
	}()
}

// await lets go of the lock until done is closed.
func (c *call) await(done <-chan struct{}) error {
	c.waits++
	c.mu.Unlock()
	defer c.mu.Lock()
	var poll, pollExit <-chan time.Time
	if c.closes {
		pollExit = time.Tick(time.Second)
	}
	for signalled := c.signalled; ; {
		select {
		case <-done:
			return nil
		case <-c.meta.Context().Done():
			return syscall.ENOTCONN
		case <-c.end:
			return syscall.EINTR
		case <-signalled:
			signalled, poll = nil, time.Tick(killPoll)
		case <-poll:
			if time.Since(c.began) > interruptAfter || isDying(c.pid) {
				return syscall.EINTR
			}
		case <-pollExit:
			if time.Since(c.began) > interruptAfter && isExiting(c.pid) {
				return syscall.EINTR
			}
		}
	}
}

var pendingSignals = regexp.MustCompile(`(?m)^SigPnd:\s*([0-9a-f]+)$`)

// isDying reports whether a thread has a fatal signal. The kernel turns each of those into SIGKILL.
func isDying(pid uint32) bool {
	status, _ := os.ReadFile("/proc/" + strconv.FormatUint(uint64(pid), 10) + "/status")
	match := pendingSignals.FindSubmatch(status)
	if match == nil {
		return false
	}
	mask, _ := strconv.ParseUint(string(match[1]), 16, 64)
	return mask&(1<<(syscall.SIGKILL-1)) != 0
}

// threadFlags finds the kernel's flags of a thread, which follow its name and six more fields.
var threadFlags = regexp.MustCompile(`\) (?:\S+ ){6}(\d+) [^)]*$`)

// isExiting reports whether a thread has begun to end.
func isExiting(pid uint32) bool {
	const exiting = 0x4 // PF_EXITING
	stat, _ := os.ReadFile("/proc/" + strconv.FormatUint(uint64(pid), 10) + "/stat")
	match := threadFlags.FindSubmatch(stat)
	if match == nil {
		return false
	}
	flags, _ := strconv.ParseUint(string(match[1]), 10, 64)
	return flags&exiting != 0
}

// waitFor returns once ready does, which must only change together with a broadcast.
func (c *call) waitFor(ready func() bool) error {
	for !ready() {
		if c.changed == nil {
			c.changed = make(chan struct{})
		}
		if err := c.await(c.changed); err != nil {
			return err
		}
	}
	return nil
}

func (c *call) sleep(d time.Duration) error {
	done := make(chan struct{})
	defer time.AfterFunc(d, func() { close(done) }).Stop()
	return c.await(done)
}

// unlocked runs work without the lock. If the wait ends early, work goes on, so its results must not be read.
func (c *call) unlocked(work func()) error {
	if c.signalled == nil && c.end == nil {
		c.waits++
		c.mu.Unlock()
		defer c.mu.Lock()
		work()
		return nil
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		work()
	}()
	return c.await(done)
}

// detached runs work that must not stop half way, as a call of its own that no signal interrupts.
func (c *call) detached(work func(*call) error) error {
	done := make(chan struct{})
	var result error
	guarded := c.guarded
	c.spawn(func(c *call) {
		defer close(done)
		c.guarded = guarded
		result = work(c)
	})
	if c.await(done) != nil {
		return errAbandoned
	}
	return result
}

// leased runs gather until it has found all that a change needs without letting go of the
// lock, so that all of it still holds. It returns false if the change has to go to the master.
func (c *call) leased(gather func() (bool, error)) (bool, error) {
	if err := c.makeRoom(c.tenure); err != nil { // a program that only creates asks the master for nothing
		return false, err
	}
	for range maxRounds {
		before := c.waits
		if c.cfg.NoLeases {
			break
		}
		if err := c.awaitQueue(); err != nil {
			return false, err
		}
		ok, err := gather()
		if !ok || err != nil || c.waits == before {
			return ok && err == nil, err
		}
	}
	return false, nil
}
