package leader

import (
	"math"
	"time"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/pkg/layout"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// change runs a request that is not a read.
func (t *Term) change(r *wire.Request, reply *wire.Reply) error {
	session := ident.Session(r.Session)
	switch op := r.Op.(type) {
	case *wire.Request_OpenSession:
		if err := t.checkRoomFor(r); err != nil {
			return err
		}
		session, err := t.state.OpenSession(namespace.Owner{UID: op.OpenSession.Owner.GetUid(), GID: op.OpenSession.Owner.GetGid()})
		reply.Session, reply.SessionKey, reply.SessionTtlNanos = uint64(session), t.key.Session(session), int64(t.cfg.SessionTTL)
		return err
	case *wire.Request_KeepAlive:
		if !t.state.HasSession(session) {
			return fserr.ErrSessionExpired
		}
		t.lastSeen[session] = time.Now()
		reply.SessionTtlNanos = int64(t.cfg.SessionTTL)
		return nil
	case *wire.Request_CloseSession:
		t.closeSession(session, op.CloseSession.Clean)
		return nil
	}

	call := namespace.Call{Session: session, Sequence: namespace.Sequence(r.Sequence), Floor: namespace.Sequence(r.Floor)}
	outcome, err := t.state.Once(call, now(), func(c namespace.Change) (namespace.Outcome, error) { return t.apply(c, r) })
	switch {
	case outcome.Inode != 0:
		reply.Entry = &wire.Entry{Inode: uint64(outcome.Inode), Version: uint64(outcome.Version)}
	case outcome.Grant != 0:
		return t.describeGrant(session, outcome.Grant, reply)
	}
	return err
}

func (t *Term) closeSession(id ident.Session, clean bool) {
	if hadGrants := t.state.CloseSession(id); hadGrants && !clean {
		t.inventoryRound++
	}
	delete(t.lastSeen, id)
}

func (t *Term) apply(c namespace.Change, r *wire.Request) (none namespace.Outcome, err error) {
	if err := t.checkRoomFor(r); err != nil {
		return none, err
	}
	switch op := r.Op.(type) {
	case *wire.Request_Commit:
		return commit(c, op.Commit)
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
		if err = c.Remove(string(op.Remove.Path), op.Remove.Recursive); c.HasTrash() {
			t.reap.Send()
		}
	case *wire.Request_OpenGrant:
		return t.openGrant(c, op.OpenGrant)
	case *wire.Request_CloseGrant:
		if c.CloseGrant(ident.Block(op.CloseGrant.FirstBlock)); !op.CloseGrant.Clean {
			t.inventoryRound++
		}
	}
	return none, err
}

func commit(c namespace.Change, r *wire.Commit) (namespace.Outcome, error) {
	contents := namespace.Contents{Size: r.Size, Layout: layoutOf(r.Low, r.High), Draft: namespace.Draft(r.Draft), Stages: r.Stages, Extents: extentsOf(r.Extents)}
	if r.Inode != 0 {
		return c.Update(namespace.Update{
			Inode: ident.Inode(r.Inode), Version: ident.Version(r.IfVersion), Keep: r.Keep, Attrs: attrsOf(r.Attrs), Contents: contents,
		})
	}
	return c.Replace(namespace.Replace{
		Path: string(r.Path), IfAbsent: r.IfAbsent, FollowLink: r.FollowLink, IfVersion: ident.Version(r.IfVersion),
		CreateMode: modeOf(r.CreateMode), Attrs: attrsOf(r.Attrs), Contents: contents,
	})
}

// layoutOf saturates, so that exponents out of range stay invalid.
func layoutOf(low, high uint32) layout.Layout {
	return layout.Layout{Low: uint8(min(low, math.MaxUint8)), High: uint8(min(high, math.MaxUint8))}
}

// modeOf ignores the bits above the twelfth, as chmod does.
func modeOf(m *uint32) *namespace.Mode {
	if m == nil {
		return nil
	}
	return new(namespace.Mode(*m) & namespace.MaxMode)
}

func attrsOf(a *wire.Attrs) (out namespace.Attrs) {
	if a == nil {
		return out
	}
	out.Mode, out.ModTime = modeOf(a.Mode), (*namespace.Time)(a.MtimeNanos)
	if a.Owner != nil {
		out.Owner = &namespace.Owner{UID: a.Owner.Uid, GID: a.Owner.Gid}
	}
	return out
}

func extentsOf(in []*wire.Extent) []namespace.Extent {
	out := make([]namespace.Extent, len(in))
	for i, e := range in {
		out[i] = namespace.Extent{
			Index:    layout.Index(e.Index),
			BlockRef: ident.BlockRef{Block: ident.Block(e.Block), Set: ident.Set(e.Set), Length: e.Length},
		}
	}
	return out
}
