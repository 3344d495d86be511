package mount

import (
	"errors"
	"math/rand/v2"
	"syscall"
	"time"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/layout"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// edit is a change to one inode's bytes or attributes. The same one serves both ways: under a lease it is applied
// to the cached node, and otherwise to the master's latest version, of which the difference is then committed.
type edit struct {
	inode ident.Inode
	// via is the descriptor through which it is made, if any.
	via *handle
	// window is nil for an edit that leaves the bytes alone. Otherwise it has the range that may be overwritten.
	window window
	// apply changes nothing if it fails.
	apply func(n *node, old oldBlocks, now int64) error
	// detach, if not nil, copies what apply reads from the kernel's request.
	detach func()
}

// applyTo checks the descriptor again, since it may have lost its lock while the call waited.
func (e edit) applyTo(n *node, old oldBlocks, now time.Time) error {
	if err := e.via.check(); err != nil {
		return err
	}
	return e.apply(n, old, now.UnixNano())
}

func (c *call) edit(e edit) error {
	if err := e.via.check(); err != nil {
		return err
	}
	var n *node
	old := oldBlocks{}
	leased, err := c.leased(func() (ok bool, err error) {
		if n, err = c.writable(e.inode); n == nil || e.window == nil {
			return n != nil, err
		}
		if err = c.prepare(n, e.window, old); err != nil || n.cover == nil {
			return true, ignoreConflict(err)
		}
		if _, length := e.window(n); length > 0 { // a write or a hole rewrites the extents at both its ends
			return c.hasRoom(n, room{bytes: min(length, maxRequestBytes) + 2*layout.MaxExtentSize})
		}
		return true, nil
	})
	if err != nil {
		return err
	}
	if !leased {
		if e.detach != nil {
			e.detach()
		}
		return c.directly(reach{inodes: []ident.Inode{e.inode}}, func(c *call, t *tenure) error {
			return c.editDirectly(t, e)
		})
	}
	if n.gone && e.window != nil {
		return syscall.ESTALE
	}
	t, now, stored, space := c.tenure, time.Now(), n.stored, n.unsealedSpace()
	if err := e.applyTo(n, old, now); err != nil {
		return err
	}
	n.ctime = now.UnixNano()
	t.spend(n, room{bytes: max(n.stored-stored, n.unsealedSpace()-space, 0)}, now)
	if !n.edited {
		t.changedAttrs(n)
	} else if c.changedBytes(t, n); n.hole != nil {
		t.seal(n)
	}
	return nil
}

func ignoreConflict(err error) error {
	if errors.Is(err, fserr.ErrConflict) {
		return nil
	}
	return err
}

// prepare fetches the extents of a window, and the blocks of which a part is to stay.
// If it fails with fserr.ErrConflict it has waited, and the file must be looked at again.
func (c *call) prepare(n *node, w window, old oldBlocks) error {
	if err := c.loadExtents(n, w); err != nil {
		return err
	}
	version := n.version
	for _, i := range n.overwritten(w(n)) {
		l := n.blocks.Get(i)
		if l.Block == 0 || len(old[l.Block]) >= int(l.Length) {
			continue
		}
		b := c.block(n, i)
		if err := c.awaitBlock(b); err != nil {
			if err = c.afterBlockFailure(n.inode, version, err); err == nil {
				err = fserr.ErrConflict
			}
			return err
		}
		old[l.Block] = b.data
	}
	return nil
}

// editDirectly commits on condition that the file is still as it was read, and otherwise starts again.
func (c *call) editDirectly(t *tenure, e edit) error {
	for tries := 1; ; tries++ {
		err := c.tryEdit(t, e)
		if !errors.Is(err, fserr.ErrConflict) && !errors.Is(err, fserr.ErrUnavailable) {
			return err
		}
		const longestPause = 30
		if err := c.sleep(rand.N(time.Duration(min(tries, longestPause)) * time.Millisecond)); err != nil {
			return err
		}
	}
}

func (c *call) tryEdit(t *tenure, e edit) error {
	n, err := c.lookUp(e.inode, noLease)
	old := oldBlocks{}
	if err == nil && e.window != nil {
		err = c.prepare(n, e.window, old)
	}
	if err != nil {
		return err
	}
	before := n.attrs
	if err = e.applyTo(n, old, time.Now()); err != nil {
		return err
	}
	if !n.edited {
		op := &wire.SetAttr{NoFollow: true, Attrs: n.since(before)}
		_, err = c.send(t, &wire.Request{At: uint64(n.inode), Op: &wire.Request_SetAttr{SetAttr: op}})
		return staleIfGone(err)
	}
	commit := &wire.Commit{Inode: uint64(n.inode), IfVersion: uint64(n.version), Attrs: n.since(before)}
	commit.Attrs.MtimeNanos = &n.mtime
	pages := n.seal(commit, n.firstStripe(), false)
	_ = c.unlocked(func() {
		_, err = t.session.Write(c.sending(), blocksOf(pages), func(extents []*wire.Extent) *wire.Request {
			op := &wire.Request_Commit{Commit: withExtents(commit, extents)}
			return &wire.Request{Tenure: uint64(t.number), Op: op}
		})
	})
	c.keepWritten(pages, err == nil)
	return staleIfGone(err)
}

// keepWritten frees pages. The last block of a small write is cached, since the next is likely to need it.
func (m *Mount) keepWritten(pages []*page, committed bool) {
	for i, p := range pages {
		if committed && i == len(pages)-1 && p.length < layout.MaxExtentSize {
			m.cache.add(p.Location().Block, append([]byte{}, p.Bytes()...))
		}
		p.Free()
	}
}

func staleIfGone(err error) error {
	if errors.Is(err, syscall.ENOENT) {
		return syscall.ESTALE
	}
	return err
}
