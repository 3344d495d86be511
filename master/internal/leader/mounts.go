package leader

import (
	"errors"
	"slices"
	"time"

	"github.com/flatdfs/flatdfs/internal/creds"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/lease"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// This file joins calls to the table of leases. All of it needs the cluster's exclusive lock.

// isOfMount reports whether a request is one of those that only mounts make, which change no file.
func isOfMount(r *wire.Request) bool {
	switch r.Op.(type) {
	case *wire.Request_Hold, *wire.Request_Lock, *wire.Request_ReserveRoom:
		return true
	default:
		return false
	}
}

// checkMount makes sure that a caller who speaks as a mount is that mount.
func (c *cluster) checkMount(root string, r *wire.Request) error {
	session := ident.Session(r.Session)
	switch {
	case r.Tenure == 0 && (isOfMount(r) || r.Leased):
		return fserr.New(fserr.ErrInvalid, "the call needs a tenure")
	case r.Tenure == 0:
		return nil
	case c.state.Format() < 2:
		return fserr.New(errors.ErrUnsupported,
			"a mount needs format 2 of the namespace, and %s", c.heldBecause(root))
	case !c.state.HasSession(session) || !c.state.MayUseSession(session, r.SessionKey, root):
		return fserr.ErrSessionExpired
	case r.GetHold().GetBegin():
		c.leases.Begin(session, ident.Tenure(r.Tenure), r.GetHold().Mount)
		if from := ident.Session(r.GetHold().Inherit); from != 0 &&
			c.state.MayUseSession(from, r.GetHold().InheritKey, root) {
			c.leases.Inherit(session, from)
		}
	case !isRead(r) && !isOfMount(r):
		return nil // a change is checked as it runs, so that one which has run already still gets its outcome
	}
	return c.checkTenure(r)
}

func (c *cluster) checkTenure(r *wire.Request) error {
	if r.Tenure == 0 {
		return nil
	}
	return c.leases.Check(ident.Session(r.Session), ident.Tenure(r.Tenure))
}

func (c *cluster) hold(
	caller creds.Identity, r *wire.Request, arrived time.Time, reply *wire.Reply,
) (*lease.Wait, error) {
	// A directory whose creation is still on its way gets its lease when that arrives.
	view, op := c.state.View(namespace.Scope{Root: caller.Root}), r.GetHold()
	op.Claims = slices.DeleteFunc(op.Claims, func(l *wire.Lease) bool {
		_, err := view.LookupInode(ident.Inode(l.Inode))
		return err != nil || l.Mode > mostFor(caller) || l.Mode > lease.Read && ident.Inode(l.Inode).InSnapshot()
	})
	return c.leases.Hold(ident.Session(r.Session), op, arrived, reply)
}

func mostFor(caller creds.Identity) lease.Mode {
	if caller.Role.Covers(creds.Writer) {
		return lease.Write
	}
	return lease.Read
}

// wantedLease returns the mode that a read asks for. Nobody is recalled for a write lease that cannot be granted.
func (c *cluster) wantedLease(caller creds.Identity, r *wire.Request) lease.Mode {
	if r.Tenure == 0 || !isRead(r) {
		return lease.None
	}
	want := min(max(r.Want, lease.None), mostFor(caller))
	if want == lease.Write {
		info, err := c.state.View(scopeOf(caller.Root, r)).LookupInode(ident.Inode(r.GetLookup().GetInode()))
		if err != nil || info.Inode.InSnapshot() || c.leases.Allowed(c.leases.Cover(info.Inode), want) < want {
			return lease.Read
		}
	}
	return want
}

// rollbackPoll is how often a call that waits for a rollback looks again.
const rollbackPoll = 50 * time.Millisecond

// clearWay returns nil if no lease and no rollback keeps a request from running now.
func (c *cluster) clearWay(rd reader, r *wire.Request, want lease.Mode) *lease.Wait {
	switch {
	case !r.Leased && c.state.IsRestoring() && rd.footprint(r, want).MeetsRollback():
		return &lease.Wait{Until: time.Now().Add(rollbackPoll)}
	case c.leases.Idle() || r.Leased:
		return nil
	case r.GetLock() != nil && r.GetLock().Claim == 0:
		return c.leases.AwaitClaims()
	}
	var caller ident.Session
	if r.Tenure != 0 {
		caller = ident.Session(r.Session)
	}
	return c.leases.Clear(caller, rd.footprint(r, want))
}

// grantLeases adds to the reply to a mount's read the leases under which it may keep what it has learned.
func (c *cluster) grantLeases(root string, r *wire.Request, want lease.Mode, reply *wire.Reply) {
	if want == lease.None {
		return
	}
	view := c.state.View(scopeOf(root, r))
	grant := func(id ident.Inode, mode lease.Mode) {
		if _, err := view.LookupInode(id); err != nil || namespace.IsIndex(id) {
			return
		}
		if l := c.leases.Grant(ident.Session(r.Session), id, mode); l != nil {
			// A mount only needs to know that it is far from the limit, and a tenant must not learn where its root is.
			const step = 64
			l.Volume, l.Depth = uint64(view.VolumeID(id)), uint32(c.state.Depth(id)/step+1)*step
			reply.Leases = append(reply.Leases, l)
		}
	}
	for _, e := range reply.Entries {
		if e.Cover = r.GetList().Inode; c.leases.Cover(ident.Inode(e.Inode)) == ident.Inode(e.Inode) {
			e.Cover = e.Inode
		}
	}
	dir := ident.Inode(max(r.At, r.GetList().GetInode()))
	if dir != 0 && c.state.IsDirectory(dir) {
		grant(dir, lease.Read)
	}
	if e := reply.Entry; e != nil {
		cover := c.leases.Cover(ident.Inode(e.Inode))
		if e.Cover = uint64(cover); cover != dir {
			grant(cover, want)
		}
	}
}

func (c *cluster) grantAtBirth(r *wire.Request, id ident.Inode) {
	isNew := r.GetMkdir() != nil && !r.GetMkdir().Parents
	if r.Tenure != 0 && (isNew || r.GetPin() != nil && r.Leased) {
		c.leases.GrantAtBirth(ident.Session(r.Session), id)
	}
}

func (c *cluster) lock(root string, r *wire.Request, reply *wire.Reply) (err error) {
	if len(r.GetLock().Ranges) > 0 { // locks on a file that has gone can still be given up
		if _, err = c.state.View(scopeOf(root, r)).LookupInode(ident.Inode(r.At)); err != nil {
			return err
		}
	}
	reply.Blocker, err = c.leases.Lock(ident.Session(r.Session), ident.Inode(r.At), r.GetLock())
	return err
}

// maxRoomBytes keeps a tenant from learning the free space of a cluster that is not nearly full.
const maxRoomBytes = 4 << 30

// reserveRoom gives none while the cluster refuses writes, so that programs get that error from their own calls.
func (t *Term) reserveRoom(root string, r *wire.Request, reply *wire.Reply) error {
	c, id, asked := t.cluster, ident.Inode(r.At), r.GetReserveRoom().Room
	view := c.state.View(scopeOf(root, r))
	var room namespace.Room
	volume := id // room is given back by the volume's own number, even if the volume has gone
	if asked != nil {
		if _, err := view.LookupInode(id); err != nil {
			return err
		}
		volume = view.VolumeID(id)
		if _, refusal := c.allocator.Plan(nil); refusal == nil && t.room.CheckNewRows() == nil {
			share := c.allocator.SurelyFreeBytes() / namespace.RoomShare
			room = namespace.Room{Bytes: min(asked.Bytes, share, maxRoomBytes), Files: asked.Files}
		}
	}
	room = c.leases.ReserveRoom(ident.Session(r.Session), volume, id, room)
	reply.Room = &wire.Room{Bytes: room.Bytes, Files: room.Files}
	return nil
}
