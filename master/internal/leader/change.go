package leader

import (
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/permit"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/pkg/layout"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// maxSessionsWhenFull is how many sessions may be open while etcd is overfull. Removing files needs one.
const maxSessionsWhenFull = 64

// change runs a request that is not a read. It needs the cluster's exclusive lock, as does all of this file.
func (t *Term) change(root string, r *wire.Request, reply *answer) error {
	c, session := t.cluster, ident.Session(r.Session)
	if r.GetOpenSession() == nil && !c.state.MayUseSession(session, r.SessionKey, root) {
		return fserr.ErrSessionExpired // as far as this caller goes, there is no such session
	}
	switch op := r.Op.(type) {
	case *wire.Request_OpenSession:
		if err := t.checkRoomFor(r); err != nil {
			return err
		}
		owner := namespace.Owner{UID: op.OpenSession.Owner.GetUid(), GID: op.OpenSession.Owner.GetGid()}
		session, err := c.state.OpenSession(owner, permit.NewSessionKey())
		if err != nil {
			return err
		}
		c.state.BindSession(session, root)
		reply.Session, reply.SessionKey = uint64(session), c.state.SessionKey(session)
		reply.SessionTtlNanos = int64(t.cfg.SessionTTL)
		return nil
	case *wire.Request_KeepAlive:
		if !c.keepAlive(session) {
			return fserr.ErrSessionExpired
		}
		reply.SessionTtlNanos = int64(t.cfg.SessionTTL)
		return nil
	case *wire.Request_CloseSession:
		c.closeSession(session, op.CloseSession.Clean)
		return nil
	case *wire.Request_Lock:
		return c.lock(root, r, &reply.Reply)
	case *wire.Request_ReserveRoom:
		return t.reserveRoom(root, r, &reply.Reply)
	}

	call := namespace.Call{
		Session: session, Sequence: namespace.Sequence(r.Sequence), Floor: namespace.Sequence(r.Floor),
		After: namespace.Sequence(r.After), NewInode: ident.Inode(r.NewInode), Scope: scopeOf(root, r),
		Leased: r.Leased,
	}
	if r.Leased {
		call.Time = namespace.Time(r.TimeNanos)
	}
	outcome, err := c.state.Once(call, now(), func(change namespace.Change) (namespace.Outcome, error) {
		outcome, err := t.apply(change, root, r, reply)
		if err == nil {
			c.allocator.NoteWritten(spaceOf(r.GetCommit().GetExtents()) + spaceOf(r.GetStage().GetExtents()))
		}
		if err == nil && r.Want == wire.LeaseMode_LEASE_MODE_WRITE {
			c.grantAtBirth(r, outcome.Inode)
		}
		return outcome, err
	})
	if err != nil {
		return err
	}
	return t.describeOutcome(call, outcome, r, reply)
}

func spaceOf(extents []*wire.Extent) (bytes int64) {
	for _, e := range extents {
		bytes += (int64(e.Length) + layout.UnitSize - 1) / layout.UnitSize * layout.UnitSize
	}
	return bytes
}

// describeOutcome builds the reply from what the log has recorded, so that a repeated request gets the same one.
func (t *Term) describeOutcome(call namespace.Call, o namespace.Outcome, r *wire.Request, reply *answer) error {
	c := t.cluster
	if o.Inode != 0 {
		reply.Entry = &reply.newEntry().entry
		reply.Entry.Inode, reply.Entry.Version = uint64(o.Inode), uint64(o.Version)
	}
	switch op := r.Op.(type) {
	case *wire.Request_OpenGrant:
		return t.describeGrant(call.Session, o.Grant, &reply.Reply)
	case *wire.Request_ReserveInodes:
		reply.Inodes = ident.Convert[uint64](c.state.ReservedInodes(call.Session, o.Version))
	case *wire.Request_Clone:
		reply.More = o.Version == 0
	case *wire.Request_Untrash:
		reply.More = o.Version != 0
	case *wire.Request_Commit:
		reply.Tokens = c.tokensForWritten(call, op.Commit.Extents)
	case *wire.Request_Stage:
		reply.Tokens = c.tokensForWritten(call, op.Stage.Extents)
	}
	return nil
}

// checkRoomFor refuses a request for which etcd is too full. Requests that are needed to remove files are
// always allowed.
func (t *Term) checkRoomFor(r *wire.Request) error {
	// A program has been told that it succeeded. Few more follow, since a full etcd ends the write leases.
	if r.Leased && t.room.HasRoomForAccepted() {
		return nil
	}
	switch op := r.Op.(type) {
	case *wire.Request_Commit:
		if op.Commit.Inode == 0 || len(op.Commit.Extents) > 0 || op.Commit.Draft != 0 ||
			len(op.Commit.Attrs.GetXattrs()) > 0 {
			return t.room.CheckNewRows()
		}
	case *wire.Request_Stage, *wire.Request_Mkdir, *wire.Request_Symlink,
		*wire.Request_Link, *wire.Request_Mknod, *wire.Request_Clone, *wire.Request_Pin,
		*wire.Request_TakeSnapshot, *wire.Request_RestoreSnapshot:
		return t.room.CheckNewRows()
	case *wire.Request_SetXattr:
		if op.SetXattr.Value != nil {
			return t.room.CheckNewRows()
		}
		return t.room.CheckLongerRows() // the rest of the set may need a row of its own
	case *wire.Request_SetAttr:
		if len(op.SetAttr.Attrs.GetXattrs())+len(op.SetAttr.Attrs.GetDigest()) > 0 {
			return t.room.CheckNewRows()
		}
		return t.room.CheckLongerRows()
	case *wire.Request_Rename, *wire.Request_OpenGrant, *wire.Request_SetVolume, *wire.Request_ReserveInodes,
		*wire.Request_Untrash:
		return t.room.CheckLongerRows()
	case *wire.Request_OpenSession:
		if t.cluster.state.SessionCount() >= maxSessionsWhenFull {
			return t.room.CheckLongerRows()
		}
	}
	return nil
}
