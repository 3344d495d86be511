package leader

import (
	"errors"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// maxSessionsWhenFull is how many sessions may be open while etcd is overfull. Removing files needs one.
const maxSessionsWhenFull = 64

// change runs a request that is not a read. It needs the cluster's exclusive lock, as does all of this file.
func (t *Term) change(r *wire.Request, reply *wire.Reply) error {
	c, session := t.cluster, ident.Session(r.Session)
	switch op := r.Op.(type) {
	case *wire.Request_OpenSession:
		if err := t.checkRoomFor(r); err != nil {
			return err
		}
		owner := op.OpenSession.Owner
		session, err := c.state.OpenSession(namespace.Owner{UID: owner.GetUid(), GID: owner.GetGid()})
		reply.Session, reply.SessionKey = uint64(session), t.key.Session(session)
		reply.SessionTtlNanos = int64(t.cfg.SessionTTL)
		return err
	case *wire.Request_KeepAlive:
		if !c.keepAlive(session) {
			return fserr.ErrSessionExpired
		}
		reply.SessionTtlNanos = int64(t.cfg.SessionTTL)
		return nil
	case *wire.Request_CloseSession:
		c.closeSession(session, op.CloseSession.Clean)
		return nil
	}

	call := namespace.Call{
		Session: session, Sequence: namespace.Sequence(r.Sequence), Floor: namespace.Sequence(r.Floor),
	}
	outcome, err := c.state.Once(call, now(), func(change namespace.Change) (namespace.Outcome, error) {
		return t.apply(change, r)
	})
	switch {
	case outcome.Inode != 0:
		reply.Entry = &wire.Entry{Inode: uint64(outcome.Inode), Version: uint64(outcome.Version)}
	case outcome.Grant != 0:
		return t.describeGrant(session, outcome.Grant, reply)
	}
	return err
}

// apply makes a change that must take effect only once. It is not called for a repeated request.
func (t *Term) apply(c namespace.Change, r *wire.Request) (none namespace.Outcome, err error) {
	if err := t.checkRoomFor(r); err != nil {
		return none, err
	}
	switch op := r.Op.(type) {
	case *wire.Request_Commit:
		return applyCommit(c, op.Commit)
	case *wire.Request_Stage:
		m := op.Stage
		err = c.Stage(namespace.Draft(m.Draft), layoutOf(m.Low, m.High), m.Truncate, extentsOf(m.Extents))
	case *wire.Request_Discard:
		c.Discard(namespace.Draft(op.Discard.Draft))
	case *wire.Request_Mkdir:
		err = c.Mkdir(string(op.Mkdir.Path), op.Mkdir.Parents, attrsOf(op.Mkdir.Attrs))
	case *wire.Request_Symlink:
		err = c.Symlink(string(op.Symlink.Target), string(op.Symlink.Path), attrsOf(op.Symlink.Attrs))
	case *wire.Request_SetAttr:
		err = c.SetAttr(string(op.SetAttr.Path), attrsOf(op.SetAttr.Attrs))
	case *wire.Request_Rename:
		err = c.Rename(string(op.Rename.From), string(op.Rename.To))
	case *wire.Request_Remove:
		if err = c.Remove(string(op.Remove.Path), op.Remove.Recursive); c.HasRemovedTrees() {
			t.reap.Send()
		}
	case *wire.Request_OpenGrant:
		return t.cluster.openGrant(c, op.OpenGrant)
	case *wire.Request_CloseGrant:
		if c.CloseGrant(ident.Block(op.CloseGrant.FirstBlock)); !op.CloseGrant.Clean {
			t.cluster.collector.RequestInventories()
		}
	default:
		err = errors.ErrUnsupported
	}
	return none, err
}

func applyCommit(c namespace.Change, r *wire.Commit) (namespace.Outcome, error) {
	contents := namespace.Contents{
		Size: r.Size, Layout: layoutOf(r.Low, r.High), Extents: extentsOf(r.Extents),
		Draft: namespace.Draft(r.Draft), Stages: r.Stages,
	}
	if r.Inode != 0 {
		return c.Update(namespace.Update{
			Inode: ident.Inode(r.Inode), Version: ident.Version(r.IfVersion), Keep: r.Keep,
			Attrs: attrsOf(r.Attrs), Contents: contents,
		})
	}
	return c.Replace(namespace.Replace{
		Path: string(r.Path), IfAbsent: r.IfAbsent, FollowLink: r.FollowLink, IfVersion: ident.Version(r.IfVersion),
		CreateMode: modeOf(r.CreateMode), Attrs: attrsOf(r.Attrs), Contents: contents,
	})
}

// checkRoomFor refuses a request for which etcd is too full. Requests that are needed to remove files are
// always allowed.
func (t *Term) checkRoomFor(r *wire.Request) error {
	switch op := r.Op.(type) {
	case *wire.Request_Commit:
		if op.Commit.Inode == 0 || len(op.Commit.Extents) > 0 || op.Commit.Draft != 0 {
			return t.room.CheckNewRows()
		}
	case *wire.Request_Stage, *wire.Request_Mkdir, *wire.Request_Symlink:
		return t.room.CheckNewRows()
	case *wire.Request_Rename, *wire.Request_SetAttr, *wire.Request_OpenGrant:
		return t.room.CheckLongerRows()
	case *wire.Request_OpenSession:
		if t.cluster.state.SessionCount() >= maxSessionsWhenFull {
			return t.room.CheckLongerRows()
		}
	}
	return nil
}
