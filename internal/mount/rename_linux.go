package mount

import (
	"syscall"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

func (c *call) rename(from, to dirName, op *wire.Rename) error {
	op.From, op.To = []byte(from.name), []byte(to.name)
	r := &wire.Request{At: uint64(from.dir), ToAt: uint64(to.dir), Op: &wire.Request_Rename{Rename: op}}
	var fromDir, toDir, n, old *node
	leased, err := c.leased(func() (_ bool, err error) {
		if op.Exchange {
			return false, nil
		}
		if fromDir, n, err = c.writableName(from); fromDir == nil || n == nil {
			return false, err
		}
		// Only the master can tell whether a directory would come to lie inside itself, or too deep.
		if n.isDir() && from.dir != to.dir {
			return false, nil
		}
		if toDir, old, err = c.writableName(to); toDir == nil {
			return false, err
		}
		sameVolume := fromDir.cover == nil || toDir.cover == nil || fromDir.cover.volume == toDir.cover.volume
		return sameVolume && (old == nil || !op.NoReplace && old != n && !old.isDir() && !n.isDir()), err
	})
	if err != nil {
		return err
	}
	if !leased {
		return c.renameDirectly(from, to, r)
	}
	if err := c.rescue.checkWhole(n.inode); err != nil {
		return err
	}
	t, now := c.tenure, time.Now()
	t.sealAll()
	if old != nil {
		c.pinLeased(t, old, now)
	}
	ch := t.add(r, now, fromDir, toDir, old, n)
	if old != nil {
		c.unlinked(t, old, ch)
	}
	n.ctime, n.name, n.parent = now.UnixNano(), to.name, to.dir
	if n.cover == fromDir.cover && from.dir != to.dir {
		c.keep(t, n, toDir.cover)
		c.kernel.expireAttrs(n.inode)
	}
	t.setName(fromDir.cover, from.name, entry{})
	t.setName(toDir.cover, to.name, n.entry())
	fromDir.touch(now, 0)
	toDir.touch(now, 0)
	c.tellName(to.dir, to.name, now) // the kernel moves its entry there, with the time that it has left
	return nil
}

// changeName is change for a request that gives an inode another name.
func (c *call) changeName(id ident.Inode, r reach, request *wire.Request) error {
	return c.directly(r, func(c *call, t *tenure) error {
		err := c.rescue.checkWhole(id)
		if err == nil {
			_, err = c.send(t, request)
		}
		return err
	})
}

func (c *call) renameDirectly(from, to dirName, r *wire.Request) error {
	n, err := c.child(from)
	if err == nil && n == nil {
		return syscall.ENOENT
	}
	var old *node
	if err == nil {
		old, err = c.child(to)
	}
	if err != nil {
		return err
	}
	moved := reach{names: []dirName{from, to}, inodes: []ident.Inode{n.inode, old.id()}, moves: true}
	err = c.changeName(n.inode, moved, r)
	if err == nil && !r.GetRename().Exchange && old.id() != n.inode {
		c.removedDir(old)
	}
	// The kernel moves its entries with the time that they have left, to where no lease may answer for them.
	// It takes the directories' locks for this, so it happens as soon as the rename has returned.
	go func() {
		c.kernel.expireName(to.dir, to.name)
		c.kernel.expireName(from.dir, from.name)
	}()
	return err
}
