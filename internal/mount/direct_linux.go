package mount

import (
	"errors"
	"slices"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// dirName is one name in one directory.
type dirName struct {
	dir  ident.Inode
	name string
}

// reach is what a change at the master may alter. The master recalls the leases of
// all but the mount that makes the change, so that one has to forget these by itself.
type reach struct {
	names  []dirName
	inodes []ident.Inode
	// moves is set if the inodes may lose a name, or come under another lease. Those that are open need a pin.
	moves bool
}

// directly makes a change without leases: send runs once all earlier changes are committed, and until
// it returns nothing within the change's reach is cached. It may run again, if the master has not acted on it.
func (c *call) directly(r reach, send func(*call, *tenure) error) error {
	ids := slices.DeleteFunc(slices.Clone(r.inodes), func(id ident.Inode) bool { return id == 0 })
	for _, name := range r.names {
		ids = append(ids, name.dir)
	}
	for _, id := range ids {
		c.busy[id]++
	}
	release := func() {
		for _, id := range ids {
			c.endBusy(id)
		}
		c.broadcast()
	}
	t, err := c.afterQueue()
	if err != nil {
		release()
		return err
	}
	c.metrics.direct.Inc()
	return c.detached(func(c *call) (err error) {
		defer release()
		for {
			c.uncache(t, r, ids)
			if err = send(c, t); !isLoss(err) || errors.Is(err, fserr.ErrUnknownOutcome) {
				return err
			}
			c.lose(t, err)
			if t, err = c.afterQueue(); err != nil {
				return err
			}
		}
	})
}

// endBusy follows a change of an inode at the master. Answers that are on their way may be older, and are not kept.
func (m *Mount) endBusy(id ident.Inode) {
	if m.busy[id]--; m.busy[id] == 0 {
		delete(m.busy, id)
	}
	m.spoil(id, false)
}

// afterQueue returns once all changes so far are committed, or have been set aside.
func (c *call) afterQueue() (*tenure, error) {
	for !c.closing {
		t, err := c.live()
		if err == nil {
			t.sealAll()
			err = c.drain(t, t.queue.last)
		}
		if !errors.Is(err, errSetAside) {
			return t, err
		}
	}
	return nil, syscall.ENOTCONN
}

func (c *call) uncache(t *tenure, r reach, ids []ident.Inode) {
	var open []*openFile
	for _, id := range ids {
		if f := c.handles.files[id]; f != nil && r.moves {
			open = append(open, f)
		}
		if n := t.nodes[id]; n != nil {
			c.forget(t, n)
			c.kernel.expireAttrs(id)
		}
		c.spoil(id, true)
	}
	for _, name := range r.names {
		if l := t.leases[name.dir]; l != nil {
			t.forgetName(l, name.name)
		}
	}
	c.pinAll(t, open)
}

// send makes one change at the master. A lost tenure does not cut it short, so that its outcome is known.
func (c *call) send(t *tenure, r *wire.Request) (reply *wire.Reply, err error) {
	once := &wire.Request{At: r.At, ToAt: r.ToAt, Op: r.Op, Want: r.Want, Tenure: uint64(t.number)}
	_ = c.unlocked(func() { reply, err = t.session.Change(c.sending(), once) })
	return reply, err
}

// change is directly for one request.
func (c *call) change(r reach, request *wire.Request) error {
	return c.directly(r, func(c *call, t *tenure) error {
		_, err := c.send(t, request)
		return err
	})
}
