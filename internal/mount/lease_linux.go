package mount

import (
	"container/list"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

type leaseMode = wire.LeaseMode

const (
	noLease    = wire.LeaseMode_LEASE_MODE_UNSPECIFIED
	readLease  = wire.LeaseMode_LEASE_MODE_READ
	writeLease = wire.LeaseMode_LEASE_MODE_WRITE

	// birthSerial is that of a lease which comes with a change.
	birthSerial = 1
)

// lease is the right to remember an inode and, if that is a directory, what is in it.
type lease struct {
	inode, volume ident.Inode
	mode          leaseMode
	serial        uint64
	depth         uint32 // as in wire.Lease
	// yielding is set while the lease is being given back or emptied. No change is made under it then.
	yielding bool
	// leaving is set if nothing of it will be kept.
	leaving bool
	// removed is set if the mount has removed the inode.
	removed bool
	// lastChange is the last one in the queue that was made under the lease.
	lastChange changeNumber
	use        *list.Element
	told       told

	nodes map[ident.Inode]*node
	names names
}

// names is what the mount knows of a directory. A name that an unsent change has touched is always among it.
type names struct {
	// entries has the zero entry for a name that is known to be absent.
	entries map[string]entry
	// listedTo is the name up to which a listing has added all. Once it is complete, other names are absent,
	// except those that a change at the master has made unknown.
	listedTo string
	complete bool
	unknown  map[string]struct{}
	sorted   []string // of a complete directory; nil if not worked out since the last change
	misses   int
	ahead    filesAhead
}

type entry struct {
	inode ident.Inode
	kind  uint32 // the type bits of a mode
}

func (n *names) get(name string) (_ entry, known bool) {
	if e, ok := n.entries[name]; ok {
		return e, true
	}
	_, unknown := n.unknown[name]
	return entry{}, n.complete && !unknown
}

func (t *tenure) setName(l *lease, name string, e entry) {
	n := &l.names
	before := len(n.entries) + len(n.unknown)
	if n.entries == nil {
		n.entries = map[string]entry{}
	}
	if delete(n.unknown, name); e.inode == 0 && n.complete {
		delete(n.entries, name)
	} else {
		n.entries[name] = e
	}
	n.sorted = nil
	t.entries += len(n.entries) + len(n.unknown) - before
}

func (t *tenure) forgetName(l *lease, name string) {
	n := &l.names
	before := len(n.entries) + len(n.unknown)
	if n.unknown == nil {
		n.unknown = map[string]struct{}{}
	}
	delete(n.entries, name)
	n.unknown[name], n.sorted = struct{}{}, nil
	t.entries += len(n.entries) + len(n.unknown) - before
}

func (t *tenure) addLease(id ident.Inode, mode leaseMode, serial uint64, volume ident.Inode) *lease {
	l := t.leases[id]
	if l == nil {
		l = &lease{inode: id, nodes: map[ident.Inode]*node{}}
		l.use, t.leases[id] = t.byUse.PushFront(l), l
		t.entries += leaseEntries
	}
	t.setMode(l, max(l.mode, mode), volume)
	l.serial = serial
	return l
}

// setMode gives up the room in a volume along with the last write lease there: its quota can then change unseen.
func (t *tenure) setMode(l *lease, mode leaseMode, volume ident.Inode) {
	if mode == writeLease {
		t.credit(volume).leases++
	}
	if l.mode == writeLease {
		cr := t.credit(l.volume)
		if cr.leases--; cr.leases == 0 {
			cr.void()
		}
	}
	l.mode, l.volume = mode, volume
}

// keep puts a node into the cache, or moves it under another lease.
func (m *Mount) keep(t *tenure, n *node, l *lease) {
	if n.cover != nil {
		delete(n.cover.nodes, n.inode)
	} else {
		t.entries += n.weight
	}
	n.cover, l.nodes[n.inode], t.nodes[n.inode] = l, n, n
	n.unsent = &t.queue.bytes
	m.ghosts.remove(n.inode)
	if f := m.handles.files[n.inode]; f != nil {
		f.cover = l
	}
}

// forget takes a node out of the cache. It must have no unsent change.
func (m *Mount) forget(t *tenure, n *node) {
	if n == nil || n.cover == nil {
		return
	}
	if f := m.handles.files[n.inode]; f != nil && n.kernelHasPages {
		f.version = n.version
	}
	delete(n.cover.nodes, n.inode)
	delete(t.nodes, n.inode)
	n.cover, t.entries = nil, t.entries-n.weight
}

// empty forgets all that is cached under a lease, whose changes must have been committed.
func (m *Mount) empty(t *tenure, l *lease) {
	for _, n := range l.nodes {
		m.forget(t, n)
	}
	t.entries -= len(l.names.entries) + len(l.names.unknown)
	l.nodes, l.names = map[ident.Inode]*node{}, names{}
	m.spoil(l.inode, l.lastChange != 0)
}

// settle stops changes under a lease, and waits until those so far are committed. The caller must end the yielding.
func (c *call) settle(t *tenure, l *lease) error {
	l.yielding = true
	for n := range t.dirty {
		if n.cover == l {
			t.seal(n)
		}
	}
	return c.drain(t, l.lastChange)
}

// giveBack lowers a lease to a mode, for a recall or to make room, and tells the master.
func (c *call) giveBack(t *tenure, id ident.Inode, keep leaseMode, serial uint64) {
	free := func() bool { return t.ended || !c.resuming && (t.leases[id] == nil || !t.leases[id].yielding) }
	if c.waitFor(free) != nil || t.ended {
		return
	}
	back := &wire.Lease{Inode: uint64(id), Serial: serial}
	if l := t.leases[id]; l != nil {
		l.leaving = keep == noLease
		if c.settle(t, l) != nil {
			return
		}
		if l.leaving {
			c.drop(t, l)
		}
		t.setMode(l, min(l.mode, keep), l.volume)
		l.yielding, back.Mode = false, l.mode
	}
	c.spoil(id, false) // the grant that is being recalled may still be on its way
	t.returns = append(t.returns, back)
	t.ret.Send()
	c.broadcast()
}

// drop ends a lease that has been settled. Afterwards others may remove or change what it covered.
func (c *call) drop(t *tenure, l *lease) {
	var open []*openFile
	for _, f := range c.handles.files {
		if f.cover == l {
			open = append(open, f)
		}
	}
	c.pinAll(t, open)
	c.untell(l)
	c.empty(t, l)
	t.byUse.Remove(l.use)
	delete(t.leases, l.inode)
	t.entries -= leaseEntries
}
