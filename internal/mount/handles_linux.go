package mount

import (
	"errors"
	"syscall"
	"time"

	"github.com/flatdfs/flatdfs/internal/filelock"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

type handleID uint64

// handles is what programs have open. Unlike the cache, it outlives a tenure.
type handles struct {
	last  handleID
	open  map[handleID]*handle
	dirs  map[handleID]*dirHandle
	files map[ident.Inode]*openFile
	// failures counts the losses of unsent changes, and reported those of which an fsync has told.
	failures, reported int
	// untold has the files that lost changes with a killed process, until their next fsync. dirUntold is
	// the same for the next fsync of any directory.
	untold     map[ident.Inode]bool
	dirUntold  bool
	lockSerial uint64
	lockTurn   bool
}

func newHandles() handles {
	return handles{open: map[handleID]*handle{}, dirs: map[handleID]*dirHandle{}, files: map[ident.Inode]*openFile{}}
}

// handle is one open of a regular file.
type handle struct {
	*openFile
	number handleID
	// failures is the number of those that the handle's fsync need not tell of.
	failures int
	// broken is set once the file has lost unsent bytes or a lock. The program would be writing on false grounds.
	broken bool
	// direct is set if the kernel passes reads and writes on without caching them.
	direct   bool
	readOnly bool
	// released is set once the kernel has closed it, while its locks are being given up.
	released bool
	stream   stream
}

// check fails if nothing may be changed through the handle, which may be nil.
func (h *handle) check() error {
	if h != nil && h.broken {
		return errSetAside
	}
	return nil
}

// openFile must stay readable whoever removes it. So either a lease covers it, whose recall comes first, or it
// has a pin at the master. A pin costs a write to etcd, and so is taken only when that lease goes.
type openFile struct {
	inode   ident.Inode
	handles map[*handle]struct{}
	cover   *lease
	pin     uint64 // the number of its draft
	pinning bool
	// version is that of the bytes which the kernel may have cached, for when the node is not in the cache.
	version ident.Version
	stamp   stamp // the last that the kernel was told
	ghost   *node
	// storing is set while the mount puts the file's bytes into the kernel's cache.
	storing bool

	locks filelock.Set
	// lockedVia has the handle through which each owner last took a lock.
	lockedVia map[filelock.Owner]*handle
}

func (hs *handles) add(number handleID, id ident.Inode) *handle {
	f := hs.files[id]
	if f == nil {
		f = &openFile{inode: id, handles: map[*handle]struct{}{}}
		hs.files[id] = f
	}
	h := &handle{openFile: f, number: number, failures: hs.reported}
	hs.open[number], f.handles[h] = h, struct{}{}
	return h
}

func (hs *handles) hasWriter(id ident.Inode) bool {
	if f := hs.files[id]; f != nil {
		for h := range f.handles {
			if !h.readOnly {
				return true
			}
		}
	}
	return false
}

func (m *Mount) addHandle(id ident.Inode) (handleID, *handle) {
	m.handles.last++
	h := m.handles.add(m.handles.last, id)
	if n := m.tenure.nodes[id]; n != nil && len(h.handles) == 1 {
		h.cover = n.cover
	}
	return h.number, h
}

// open returns a handle, and whether the bytes that the kernel has cached for the file are right.
func (c *call) open(id ident.Inode, writes bool) (_ handleID, keepCache bool, err error) {
	n, err := c.node(id)
	if err == nil && n.gone {
		err = syscall.ESTALE
	} else if err == nil && writes && id.InSnapshot() {
		err = syscall.EROFS
	}
	if err != nil {
		return 0, false, err
	}
	number, h := c.addHandle(id)
	h.readOnly = !writes
	keepCache, n.kernelHasPages, h.version = n.kernelHasPages, true, n.version
	if len(h.handles) == 1 {
		h.stamp = n.stamp()
	}
	// A file without a name goes with its last pin, for which no lease is recalled.
	if n.cover == nil || n.cover.leaving || c.busy[id] > 0 || n.links == 0 {
		err = c.pin(h.openFile)
	}
	if errors.Is(err, syscall.ESTALE) && !writes && n.loaded && n.cover == nil {
		h.ghost, err = n, nil
	}
	if err == nil {
		err = c.waitFor(func() bool { return !h.storing })
	}
	if err != nil {
		c.release(number)
	}
	return number, keepCache, err
}

// pin returns once the master keeps a file for the mount, whatever becomes of its names. One in a snapshot
// lasts as long as that does.
func (c *call) pin(f *openFile) error {
	for err := error(nil); (f.pin == 0 || f.pinning) && !f.inode.InSnapshot(); {
		var t *tenure
		if t, err = c.live(); err != nil {
			return err
		}
		var refusal error
		c.startPin(t, f, func(err error) { refusal = err })
		if err = c.waitFor(func() bool { return !f.pinning }); err != nil {
			return err
		}
		if errors.Is(refusal, syscall.ENOENT) {
			return syscall.ESTALE
		} else if refusal != nil && !isLoss(refusal) {
			return nil // the file is usable, though not safe from others, and the log says so
		}
	}
	return nil
}

func pinRequest(f *openFile, draft uint64) *wire.Request {
	return &wire.Request{At: uint64(f.inode), Op: &wire.Request_Pin{Pin: &wire.Pin{Draft: draft}}}
}

func (m *Mount) startPin(t *tenure, f *openFile, ended func(error)) {
	if f.pin != 0 || f.pinning || f.ghost != nil || f.inode.InSnapshot() {
		return
	}
	f.pinning = true
	// The file comes under a lease of its own, so it must not be changed or cached under its directory's.
	m.busy[f.inode]++
	m.spawn(func(c *call) {
		draft, err := t.session.NewDraft(), error(nil)
		if n := t.nodes[f.inode]; n != nil {
			t.seal(n)
			if err = c.drain(t, n.cover.lastChange); err == nil {
				c.forget(t, n)
				c.kernel.expireAttrs(f.inode)
			}
		}
		if c.spoil(f.inode, true); err == nil {
			_, err = c.send(t, pinRequest(f, draft))
		}
		switch {
		case err == nil && t.session == c.tenure.session:
			f.pin = draft
		case isLoss(err):
			c.lose(t, err)
		case err != nil && !errors.Is(err, syscall.ENOENT):
			c.cfg.Log.Warn("an open file could not be pinned, and is lost to its readers if it is removed",
				"inode", f.inode, "error", err)
		}
		c.endBusy(f.inode)
		if f.pinning = false; len(f.handles) == 0 {
			c.unpin(f)
		}
		ended(err)
		c.broadcast()
	})
}

// pinAll is for work in the background, which no signal interrupts.
func (c *call) pinAll(t *tenure, files []*openFile) {
	for _, f := range files {
		c.startPin(t, f, func(error) {})
	}
	for _, f := range files {
		_ = c.waitFor(func() bool { return !f.pinning })
	}
}

// secureAll pins all open files at the start of a tenure, since no lease covers them.
func (m *Mount) secureAll(ended *tenure, newSession bool) {
	doubtful := map[uint64]bool{} // the pins that may not have reached the master
	for _, ch := range ended.queue.changes {
		if op := ch.request.GetPin(); op != nil {
			doubtful[op.Draft] = true
		} else if op := ch.request.GetDiscard(); op != nil && !newSession {
			ended.session.DiscardLater(op.Draft)
		}
	}
	for _, f := range m.handles.files {
		old := f.pin
		if f.cover = nil; newSession || doubtful[old] {
			f.pin = 0
		}
		m.spawn(func(c *call) {
			if len(f.handles) > 0 && f.ghost == nil {
				_ = c.pin(f) // one that has gone fails its next read
			}
			if doubtful[old] && !newSession {
				ended.session.DiscardLater(old)
			}
		})
	}
}

// pinLeased pins an open file that is about to lose a name under a write lease. It gets a lease of its own.
func (m *Mount) pinLeased(t *tenure, n *node, now time.Time) {
	f := m.handles.files[n.inode]
	if f == nil || f.pin != 0 {
		return
	}
	f.pin = t.session.NewDraft()
	r := pinRequest(f, f.pin)
	r.Want = writeLease
	t.add(r, now, n)
	if n.cover.inode != n.inode {
		own := t.addLease(n.inode, writeLease, birthSerial, n.cover.volume)
		own.lastChange = t.queue.last
		m.keep(t, n, own)
		m.kernel.expireAttrs(n.inode)
	}
}

func (m *Mount) unpin(f *openFile) {
	t := m.tenure
	if f.pin == 0 {
		return
	}
	if t.ended {
		t.session.DiscardLater(f.pin)
		return
	}
	ch := t.add(&wire.Request{Op: &wire.Request_Discard{Discard: &wire.Discard{Draft: f.pin}}}, time.Now())
	if n := t.nodes[f.inode]; n != nil && n.links == 0 {
		n.gone, ch.removed, n.cover.lastChange = true, n, ch.number
	}
	if l := t.leases[f.inode]; l != nil {
		l.removed, t.spare = true, append(t.spare, l)
	}
	f.pin = 0
}

func (c *call) release(number handleID) {
	h := c.handles.open[number]
	if h == nil {
		return
	}
	f := h.openFile
	delete(c.handles.open, number)
	delete(f.handles, h)
	c.noteFile(number)
	if n := c.tenure.nodes[f.inode]; n != nil && len(f.handles) == 0 && !c.tenure.ended {
		c.tenure.seal(n) // what a mapping wrote after the close
		c.tenure.noteClosed(n.inode)
	}
	if len(f.handles) == 0 {
		delete(c.handles.files, f.inode)
		c.unpin(f)
	}
}

// releaseLocked is release for a handle through which locks may have been taken. It waits for the master.
func (c *call) releaseLocked(number handleID) {
	c.unlockHandle(c.handles.open[number])
	c.release(number)
}

// flush is the close of a descriptor. It puts the file's bytes in their place among the changes of names.
func (c *call) flush(h *handle) error {
	if c.cfg.SyncClose {
		return c.sync(h, false)
	}
	if n := c.tenure.nodes[h.inode]; n != nil && !c.tenure.ended {
		c.tenure.seal(n)
		c.tenure.noteClosed(n.inode)
	}
	return h.check()
}

// sync commits a file, or with a nil handle all files, and all changes of names so far.
func (c *call) sync(h *handle, forFsync bool) error {
	t, hs := c.tenure, &c.handles
	var err error
	if !t.ended {
		if h == nil {
			t.sealAll()
		} else if n := t.nodes[h.inode]; n != nil {
			t.sealFor(n, forFsync)
		}
		if err = c.drain(t, t.queue.last); err != nil && !errors.Is(err, errSetAside) {
			return err
		}
	}
	// As on a local disk, each file that was open hears of a loss once, and so does the first caller after it.
	news := hs.reported < hs.failures || h != nil && h.failures < hs.failures
	if h == nil {
		news, hs.dirUntold = news || hs.dirUntold, false
	} else if hs.untold[h.inode] {
		news = true
		delete(hs.untold, h.inode)
	}
	if news || h != nil && h.broken {
		err = errSetAside
	}
	if hs.reported = hs.failures; h != nil {
		h.failures = hs.failures
	}
	if news {
		c.noteFailures()
	}
	return err
}
