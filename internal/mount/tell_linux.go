package mount

import (
	"slices"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
)

const (
	// kernelTimeout is the longest that the kernel may keep a name or attributes. It is far shorter than a lease,
	// because a recall falls back on waiting it out, and because it bounds how many entries a recall must clear.
	kernelTimeout = time.Second
	// replyTime allows for a reply to reach the kernel. An invalidation that overtook it would be undone.
	replyTime = time.Millisecond
	// tickTime allows for the kernel's timeouts, which count whole ticks.
	tickTime = 20 * time.Millisecond
)

// told is what the kernel may have cached under one lease: what it was told in the last two periods of kernelTimeout.
type told struct {
	recent, older toldPeriod
	since, last   time.Time
}

type toldPeriod struct {
	names  []string
	inodes []ident.Inode
}

func (t *told) isLive(now time.Time) bool { return now.Sub(t.last) < kernelTimeout+tickTime }

func (t *told) period(now time.Time) *toldPeriod {
	if !t.isLive(now) {
		t.recent, t.older, t.since = toldPeriod{}, toldPeriod{}, now
	} else if now.Sub(t.since) > kernelTimeout+tickTime {
		t.recent, t.older, t.since = toldPeriod{}, t.recent, now
	}
	t.last = now
	return &t.recent
}

func addOnce[T comparable](list []T, item T) []T {
	const lookBack = 4
	if slices.Contains(list[max(len(list)-lookBack, 0):], item) {
		return list
	}
	return append(list, item)
}

// timeout returns for how long the kernel may keep something about an inode that a lease covers.
func (m *Mount) timeout(l *lease, id ident.Inode, now time.Time) time.Duration {
	t := m.tenure
	if l == nil || l.leaving || t.ended || t.leases[l.inode] != l || m.busy[id] > 0 {
		return 0
	}
	return max(min(t.validUntil.Sub(now), kernelTimeout), 0)
}

// tellAttrs returns for how long the kernel may keep a node's attributes, and notes that it has them.
func (m *Mount) tellAttrs(n *node, now time.Time) time.Duration {
	d := m.timeout(n.cover, n.inode, now)
	if d > 0 {
		p := n.cover.told.period(now)
		p.inodes = addOnce(p.inodes, n.inode)
	}
	return d
}

// tellName is tellAttrs for a name, present or absent.
func (m *Mount) tellName(dir ident.Inode, name string, now time.Time) time.Duration {
	l := m.tenure.leases[dir]
	d := m.timeout(l, dir, now)
	if d == 0 {
		return 0
	}
	if e, known := l.names.get(name); !known || e.inode == 0 && mayBeSnapshots(name) {
		return 0
	}
	p := l.told.period(now)
	p.names = addOnce(p.names, name)
	return d
}

// untell returns once the kernel no longer trusts what it was told under a lease that is leaving.
//
// To expire a name the kernel takes the directory's lock. A program may hold that while its own change waits for
// another mount, which is stuck in the same way. So this gives up on the kernel when the timeouts have passed anyway.
// Bytes need no such step: a read first checks the attributes, and so finds a new version.
func (c *call) untell(l *lease) {
	t := l.told
	if l.told = (told{}); !t.isLive(time.Now()) {
		return
	}
	done := make(chan struct{})
	expireNames := func() {
		for _, name := range slices.Concat(t.older.names, t.recent.names) {
			c.kernel.expireName(l.inode, name)
		}
	}
	go func() {
		time.Sleep(time.Until(t.last.Add(replyTime)))
		// Names go first. That waits for lookups under way, so the inodes that they bring are there afterwards.
		expireNames()
		for _, id := range slices.Concat(t.older.inodes, t.recent.inodes) {
			c.kernel.expireAttrs(id)
		}
		close(done)
		// A thread that renews a name holds no lock, and sets the timeout only when it next runs.
		for pause := 4 * replyTime; time.Since(t.last) < kernelTimeout/4; pause *= 4 {
			time.Sleep(pause)
			expireNames()
		}
	}()
	_ = c.unlocked(func() {
		select {
		case <-done:
		case <-time.After(time.Until(t.last.Add(kernelTimeout + tickTime))):
		}
	})
}
