package mount

import (
	"errors"
	"syscall"
	"time"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/xattr"
	"github.com/flatdfs/flatdfs/pkg/layout"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// fetch is a question to the master. What happens in the mount while it is on its way can spoil the answer.
type fetch struct {
	// spoiled has the inodes about which, or under whose lease, the answer must not be kept. The value is true if
	// the answer must not even be used, since it may lack changes that the mount has made and then forgotten.
	spoiled    map[ident.Inode]bool
	spoiledAll bool

	tenure  *tenure
	reply   *wire.Reply
	granted []*lease
}

func (m *Mount) spoil(id ident.Inode, outdated bool) {
	for f := range m.fetches {
		if f.spoiled == nil {
			f.spoiled = map[ident.Inode]bool{}
		}
		f.spoiled[id] = f.spoiled[id] || outdated
	}
}

func (m *Mount) mayKeep(f *fetch, id ident.Inode) bool {
	_, spoiled := f.spoiled[id]
	return !spoiled && !f.spoiledAll && m.busy[id] == 0
}

// lease returns the one on an inode, if it came with the answer.
func (f *fetch) lease(id ident.Inode) *lease {
	for _, l := range f.granted {
		if l.inode == id {
			return l
		}
	}
	return nil
}

// ask sends a read to the master, and takes the leases that come with the answer. They do with an error too.
func (c *call) ask(want leaseMode, build func() *wire.Request) (*fetch, error) {
	for {
		t, err := c.live()
		if err == nil {
			err = c.makeRoom(t)
		}
		if err != nil {
			return nil, err
		}
		f, r := &fetch{tenure: t}, build()
		if r.Tenure = uint64(t.number); !c.cfg.NoLeases {
			r.Want = want
		}
		var refusal error
		c.fetches[f] = struct{}{}
		c.metrics.misses.Inc()
		err = c.unlocked(func() { f.reply, refusal = t.session.Call(t.ctx, r) })
		if delete(c.fetches, f); err != nil {
			return nil, err
		}
		if t.noteRecord(f.reply); isLoss(refusal) {
			c.lose(t, refusal)
		}
		if e := f.reply.GetEntry(); !t.valid(time.Now()) ||
			f.spoiled[ident.Inode(e.GetCover())] || f.spoiled[ident.Inode(e.GetInode())] {
			continue
		}
		for _, grant := range f.reply.GetLeases() {
			id := ident.Inode(grant.Inode)
			_, spoiled := f.spoiled[id]
			if held := t.leases[id]; !spoiled && !f.spoiledAll && (held == nil || !held.yielding) {
				l := t.addLease(id, grant.Mode, grant.Serial, ident.Inode(grant.Volume))
				l.depth, f.granted = grant.Depth, append(f.granted, l)
			}
		}
		return f, refusal
	}
}

// learn returns the node for an entry of an answer, and keeps it if it may. A node in the cache is never older.
func (c *call) learn(f *fetch, e *wire.Entry) *node {
	if n := f.tenure.nodes[ident.Inode(e.Inode)]; n != nil {
		return n
	}
	n := newNode(e)
	if l := f.lease(ident.Inode(e.Cover)); l != nil && c.mayKeep(f, n.inode) && !f.tenure.tooLarge[n.inode] {
		c.keep(f.tenure, n, l)
	}
	return n
}

// lookUp fetches an inode, with its extended attributes and its first extents.
func (c *call) lookUp(id ident.Inode, want leaseMode) (*node, error) {
	f, err := c.ask(want, func() *wire.Request {
		op := &wire.Lookup{Inode: uint64(id), WithXattrs: true, WithExtents: true}
		return &wire.Request{Op: &wire.Request_Lookup{Lookup: op}}
	})
	if errors.Is(err, syscall.ENOENT) {
		return nil, syscall.ESTALE // which has the kernel look the path up again
	} else if err != nil {
		return nil, err
	}
	return c.learnWhole(f)
}

func (c *call) learnWhole(f *fetch) (*node, error) {
	e := f.reply.Entry
	n := c.learn(f, e)
	// Neither is changed in the mount before it has been fetched, so the master's are still right.
	if n.lacksXattrs && (n.cover == nil || c.mayKeep(f, n.inode)) {
		set, err := xattr.Parse(e.Xattrs)
		if err != nil {
			return nil, err
		}
		n.xattrs, n.lacksXattrs = set, false
		f.tenure.weigh(n, len(set))
	}
	if !n.loaded && n.version == ident.Version(e.Version) {
		n.addExtents(e.Extents)
		n.loaded = !f.reply.More
		f.tenure.weigh(n, len(e.Extents)*extentBytes)
	}
	return n, nil
}

const extentBytes = 32

func (t *tenure) weigh(n *node, bytes int) {
	if n.weight += bytes / entryBytes; n.cover != nil {
		t.entries += bytes / entryBytes
	}
}

// cached returns a node if the mount may trust it.
func (c *call) cached(id ident.Inode) (*node, error) {
	t, err := c.live()
	n := t.nodes[id]
	if err != nil || n == nil {
		return nil, err
	}
	t.byUse.MoveToFront(n.cover.use)
	return n, nil
}

// node returns an inode as it is now.
func (c *call) node(id ident.Inode) (*node, error) {
	return c.nodeWith(id, func(*node) bool { return true })
}

func (c *call) nodeWith(id ident.Inode, enough func(*node) bool) (n *node, err error) {
	if n, err = c.cached(id); err == nil && n != nil && enough(n) {
		c.metrics.hits.Inc()
		return n, nil
	}
	if err == nil {
		n, err = c.lookUp(id, readLease)
	}
	if errors.Is(err, syscall.ESTALE) {
		if ghost := c.ghost(id); ghost != nil {
			return ghost, nil
		}
	}
	return n, err
}

func (c *call) withXattrs(id ident.Inode) (n *node, err error) {
	for err == nil && (n == nil || n.lacksXattrs) {
		n, err = c.nodeWith(id, func(n *node) bool { return !n.lacksXattrs })
	}
	return n, err
}

// window picks the bytes of a file that a call is about.
type window func(*node) (offset, length int64)

// withExtents returns a file that has the extents of a window, at least.
func (c *call) withExtents(id ident.Inode, w window) (*node, error) {
	for {
		n, err := c.nodeWith(id, func(n *node) bool { return n.loaded })
		if err == nil {
			err = c.loadExtents(n, w)
		}
		if !errors.Is(err, fserr.ErrConflict) {
			return n, err
		}
	}
}

// loadExtents fetches all extents of a cached file, and those of a window for
// another. It fails with fserr.ErrConflict if the node is no longer what the file is.
func (c *call) loadExtents(n *node, w window) error {
	offset, end, cached := int64(0), int64(0), n.cover != nil
	if !cached {
		start, length := w(n)
		offset, end = min(start, layout.MaxFileSize), min(start, layout.MaxFileSize)+max(length, 1)
	}
	for more := !n.loaded; more; {
		op := &wire.Extents{Inode: uint64(n.inode), Version: uint64(n.version), Offset: offset, End: end}
		f, err := c.ask(noLease, func() *wire.Request { return &wire.Request{Op: &wire.Request_Extents{Extents: op}} })
		switch {
		case cached && (n.cover == nil || c.tenure.nodes[n.inode] != n):
			return fserr.ErrConflict
		case n.loaded: // by another call, which may have changed it since
			return nil
		case errors.Is(err, syscall.ENOENT):
			return syscall.ESTALE
		case err != nil:
			return err
		}
		offset, more = n.addExtents(f.reply.Entry.Extents), f.reply.More
		f.tenure.weigh(n, len(f.reply.Entry.Extents)*extentBytes)
		if n.loaded = cached && !more; cached && more && n.weight > c.maxEntries/2 {
			f.tenure.tooLarge[n.inode] = true
		}
	}
	return nil
}

// writable returns a node that the mount may change in its memory, or nil. It asks for the lease if need be.
func (c *call) writable(id ident.Inode) (*node, error) {
	if c.closing {
		return nil, syscall.ENOTCONN
	}
	t, err := c.live()
	n := t.nodes[id]
	if err == nil && (c.busy[id] > 0 || n != nil && n.cover.yielding) {
		if l := t.leases[id]; n == nil && (l == nil || l.mode != writeLease) || n != nil && n.cover.leaving {
			return nil, nil // waiting would not help, or would hold up the recall
		}
		err = c.waitFor(func() bool {
			return t.ended || c.busy[id] == 0 && (n == nil || n.cover == nil || !n.cover.yielding)
		})
		n = c.tenure.nodes[id]
	}
	if err == nil && (n == nil || n.cover.mode != writeLease || n.lacksXattrs) {
		n, err = c.lookUp(id, writeLease)
	}
	if err != nil || n.cover == nil || n.cover.mode != writeLease || n.cover.yielding || c.busy[id] > 0 ||
		n.lacksXattrs {
		return nil, err
	}
	if f := c.handles.files[id]; n.links == 0 && !n.gone && (f == nil || f.pin == 0) {
		return nil, nil // only the pins of others keep it, so it may go at any time
	}
	c.tenure.byUse.MoveToFront(n.cover.use)
	return n, nil
}
