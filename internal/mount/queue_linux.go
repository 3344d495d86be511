package mount

import (
	"errors"
	"slices"
	"time"

	"github.com/flatdfs/flatdfs/internal/blockio"
	"github.com/flatdfs/flatdfs/internal/wake"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	// maxUnsentChanges is well within the window of a session, and within the inode numbers that it can reserve.
	maxUnsentChanges = 2048
	// A file that is being written is sealed when it has this many new bytes or pages, and after sealAfter.
	sealBytes, sealPages = 8 << 20, 512
	sealAfter            = 50 * time.Millisecond
)

var errSetAside = errors.New("the mount lost its leases before the change was committed")

// changeNumber counts the changes of one tenure from 1.
type changeNumber uint64

// change is one that the mount has made in its memory, on its way to the master.
type change struct {
	number   changeNumber
	request  *wire.Request
	accepted time.Time
	node     *node
	pages    []*page
	// blank marks the creation of a file that has been given no bytes yet.
	blank bool
	// removed is a node to forget once the master has forgotten it too.
	removed *node
}

// queue has the changes that are not committed yet, in the order in which they must take effect.
type queue struct {
	changes []*change
	// Changes up to taken have been given to the senders, and those up to wanted have somebody waiting for them.
	last, taken, committed, wanted changeNumber
	// closed is the last change when a file with unsent ones was closed. Only a held mount keeps it.
	closed changeNumber
	// bytes is the memory of all pages, sealed or not.
	bytes     int64
	wake      wake.Signal
	sealTimer bool
}

// add puts a change at the end of the queue. It rests on the leases that cover the nodes.
func (t *tenure) add(r *wire.Request, now time.Time, nodes ...*node) *change {
	q := &t.queue
	q.last++
	r.Tenure, r.Leased, r.TimeNanos = uint64(t.number), len(nodes) > 0, now.UnixNano()
	ch := &change{number: q.last, request: r, accepted: now}
	for _, n := range nodes {
		if n != nil {
			n.cover.lastChange, ch.node = q.last, n
		}
	}
	q.changes = append(q.changes, ch)
	t.noteUnsent(ch, ch.node)
	if waiting := q.last - q.taken; waiting == 1 || waiting == batchChanges {
		q.wake.Send()
	}
	return ch
}

// changedBytes notes that a cached file has bytes that are in no change yet.
func (m *Mount) changedBytes(t *tenure, n *node) {
	if _, dirty := t.dirty[n]; !dirty {
		t.dirty[n] = struct{}{}
		t.noteUnsent(nil, n)
	}
	var bytes int64
	for _, p := range n.unsealed {
		bytes += p.cost
	}
	if bytes >= min(sealBytes, m.maxUnsent/4) || len(n.unsealed) >= sealPages {
		t.seal(n)
		t.hurry(t.queue.last)
	} else if !t.queue.sealTimer {
		t.queue.sealTimer = true
		time.AfterFunc(sealAfter, func() {
			m.mu.Lock()
			defer m.mu.Unlock()
			t.queue.sealTimer = false
			t.sealAll()
		})
	}
}

// changedAttrs queues a cached node's attributes, or leaves them to go with its bytes.
func (t *tenure) changedAttrs(n *node) {
	if _, dirty := t.dirty[n]; dirty || n.gone {
		return
	}
	if ch := t.openChange(n); ch != nil {
		t.setAttrs(ch, n)
		return
	}
	op := &wire.SetAttr{NoFollow: true, Attrs: n.all()}
	t.add(&wire.Request{At: uint64(n.inode), Op: &wire.Request_SetAttr{SetAttr: op}}, time.Now(), n)
	n.newXattrs = false
}

// openChange returns the last change of the queue, if that sets the attributes of n and can still be altered.
func (t *tenure) openChange(n *node) *change {
	q := &t.queue
	if q.last == q.taken {
		return nil
	}
	if ch := q.changes[len(q.changes)-1]; ch.node == n && attrsField(ch.request) != nil {
		return ch
	}
	return nil
}

func attrsField(r *wire.Request) **wire.Attrs {
	switch op := r.Op.(type) {
	case *wire.Request_Commit:
		return &op.Commit.Attrs
	case *wire.Request_Mkdir:
		return &op.Mkdir.Attrs
	case *wire.Request_Symlink:
		return &op.Symlink.Attrs
	case *wire.Request_Mknod:
		return &op.Mknod.Attrs
	case *wire.Request_SetAttr:
		return &op.SetAttr.Attrs
	default:
		return nil
	}
}

func (t *tenure) setAttrs(ch *change, n *node) {
	field := attrsField(ch.request)
	n.newXattrs = n.newXattrs || *field != nil && (*field).Xattrs != nil
	*field, n.newXattrs = n.all(), false
}

func (t *tenure) seal(n *node) { t.sealFor(n, false) }

// sealFor turns a file's new bytes into a change. If its creation is the last in the queue, they join that.
func (t *tenure) sealFor(n *node, synced bool) {
	if _, dirty := t.dirty[n]; !dirty {
		return
	}
	delete(t.dirty, n)
	ch := t.openChange(n)
	if ch == nil || !ch.blank {
		op := &wire.Commit{Inode: uint64(n.inode)}
		ch = t.add(&wire.Request{Op: &wire.Request_Commit{Commit: op}}, time.Now(), n)
	}
	ch.blank, ch.pages = false, n.seal(ch.request.GetCommit(), n.firstStripe(), synced)
	t.setAttrs(ch, n)
}

// firstStripe differs between files, so that they do not all start on one disk.
func (n *node) firstStripe() blockio.Stripe {
	return blockio.Stripe(uint32(n.inode>>32) ^ uint32(n.inode))
}

// sealAll seals files in the order of their last changes.
func (t *tenure) sealAll() {
	if len(t.dirty) == 0 {
		return
	}
	nodes := make([]*node, 0, len(t.dirty))
	for n := range t.dirty {
		nodes = append(nodes, n)
	}
	slices.SortFunc(nodes, func(a, b *node) int { return int(a.ctime - b.ctime) })
	for _, n := range nodes {
		t.seal(n)
	}
}

// hurry has the changes up to a number sent without waiting for others to join them.
func (t *tenure) hurry(number changeNumber) {
	if q := &t.queue; number > max(q.wanted, q.taken) {
		q.wanted = number
		q.wake.Send()
	}
}

// drain returns once the changes up to a number are committed.
func (c *call) drain(t *tenure, number changeNumber) error {
	t.hurry(number)
	err := c.waitFor(func() bool { return t.queue.committed >= number || t.ended })
	if err == nil && t.queue.committed < number {
		return errSetAside
	}
	return err
}

// awaitQueue returns once the mount may accept another change.
func (c *call) awaitQueue() error {
	t, err := c.live()
	fits := func() bool { return t.ended || len(t.queue.changes) < maxUnsentChanges && t.queue.bytes < c.maxUnsent }
	if err != nil || fits() {
		return err
	}
	t.sealAll()
	t.hurry(t.queue.last)
	return c.waitFor(fits)
}
