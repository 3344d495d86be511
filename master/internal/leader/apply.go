package leader

import (
	"cmp"
	"errors"
	"syscall"
	"time"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/protocol"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/pkg/layout"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

var errModes = fserr.New(fserr.ErrInvalid, "the call's flags contradict each other")

// apply makes a change that must take effect only once. It is not called for a repeated request.
func (t *Term) apply(
	c namespace.Change, root string, r *wire.Request, reply *answer,
) (none namespace.Outcome, err error) {
	if protocol.NeedsFormat2(r) && c.Format() < 2 {
		return none, fserr.New(errors.ErrUnsupported,
			"this needs format 2 of the namespace, and %s", t.cluster.heldBecause(root))
	}
	attrs, err := attrsOf(r)
	if err == nil {
		err = cmp.Or(t.cluster.checkTenure(r), t.checkRoomFor(r))
	}
	if err != nil {
		return none, err
	}
	switch op := r.Op.(type) {
	case *wire.Request_Commit:
		return applyCommit(c, op.Commit, attrs)
	case *wire.Request_Stage:
		m := op.Stage
		return c.Stage(namespace.Stage{
			Draft: namespace.Draft(m.Draft), Layout: layoutOf(m.Low, m.High),
			Truncate: m.Truncate, Hole: holeOf(m.Hole), Share: shareOf(m.Share), ShareAt: layout.Index(m.ShareAt),
			Extents: extentsOf(m.Extents), ForPath: string(m.ForPath), ForInode: ident.Inode(m.ForInode),
		})
	case *wire.Request_Discard:
		c.Discard(namespace.Draft(op.Discard.Draft))
	case *wire.Request_Mkdir:
		return c.Mkdir(string(op.Mkdir.Path), op.Mkdir.Parents, attrs)
	case *wire.Request_Symlink:
		return c.Symlink(string(op.Symlink.Target), string(op.Symlink.Path), attrs)
	case *wire.Request_Mknod:
		m := op.Mknod
		device := namespace.Device{Major: m.Device.GetMajor(), Minor: m.Device.GetMinor()}
		return c.Mknod(string(m.Path), kindOf(m.Kind), device, attrs)
	case *wire.Request_Link:
		return none, c.Link(string(op.Link.From), string(op.Link.To))
	case *wire.Request_SetAttr:
		return none, c.SetAttr(string(op.SetAttr.Path), !op.SetAttr.NoFollow, attrs)
	case *wire.Request_SetXattr:
		return none, applySetXattr(c, op.SetXattr)
	case *wire.Request_Rename:
		return none, applyRename(c, op.Rename)
	case *wire.Request_Remove:
		if !r.Leased && t.room.CheckLongerRows() != nil && c.HasSnapshots(string(op.Remove.Path)) {
			return none, fserr.New(syscall.ENOSPC, "etcd is full, and snapshots would keep this; remove those first")
		}
		return none, applyRemove(c, op.Remove)
	case *wire.Request_Pin:
		return c.Pin(string(op.Pin.Path), namespace.Draft(op.Pin.Draft))
	case *wire.Request_ReserveInodes:
		return c.ReserveInodes()
	case *wire.Request_Clone:
		m := op.Clone
		return c.Clone(namespace.Clone{
			From: string(m.From), To: string(m.To), Draft: namespace.Draft(m.Draft),
			Resume: m.Resume, IfAbsent: m.IfAbsent,
		})
	case *wire.Request_SetVolume:
		m, counts := op.SetVolume, cmp.Or(op.SetVolume.Schedule, new(wire.Schedule))
		t.cluster.choresDue = time.Time{}
		return none, c.SetVolume(namespace.SetVolume{
			Path: string(m.Path), Create: m.Create, Bytes: m.QuotaBytes, Files: m.MaxFiles,
			TrashTime: (*namespace.Time)(m.TrashNanos),
			Schedule:  [...]*uint32{counts.Hourly, counts.Daily, counts.Weekly},
		})
	case *wire.Request_TakeSnapshot:
		m := op.TakeSnapshot
		return none, c.TakeSnapshot(string(m.Path), string(m.Name), m.Recursive)
	case *wire.Request_RemoveSnapshot:
		return none, c.RemoveSnapshot(string(op.RemoveSnapshot.Path), string(op.RemoveSnapshot.Name))
	case *wire.Request_RestoreSnapshot:
		return none, c.RestoreSnapshot(string(op.RestoreSnapshot.Path), string(op.RestoreSnapshot.Name))
	case *wire.Request_Untrash:
		return applyUntrash(c, op.Untrash, reply)
	case *wire.Request_EmptyTrash:
		return none, c.EmptyTrash(string(op.EmptyTrash.Path))
	case *wire.Request_RemoveVolume:
		return none, c.RemoveVolume(string(op.RemoveVolume.Path), op.RemoveVolume.Recursive)
	case *wire.Request_RotateKey:
		t.cluster.announceKey(true)
	case *wire.Request_OpenGrant:
		outcome, err := t.cluster.openGrant(c, op.OpenGrant)
		if errors.Is(err, syscall.ENOSPC) {
			t.shrinkTrash(true)
		}
		return outcome, err
	case *wire.Request_CloseGrant:
		if c.CloseGrant(ident.Block(op.CloseGrant.FirstBlock)); !op.CloseGrant.Clean {
			t.cluster.collector.RequestInventories()
		}
	default:
		return none, errors.ErrUnsupported
	}
	return none, nil
}

func applyCommit(c namespace.Change, r *wire.Commit, attrs namespace.Attrs) (namespace.Outcome, error) {
	contents := namespace.Contents{
		Size: r.Size, Layout: layoutOf(r.Low, r.High), Extents: extentsOf(r.Extents),
		Draft: namespace.Draft(r.Draft), Stages: r.Stages,
	}
	if r.Inode == 0 {
		return c.Replace(namespace.Replace{
			Path: string(r.Path), IfAbsent: r.IfAbsent, FollowLink: r.FollowLink, IfVersion: ident.Version(r.IfVersion),
			Unlink: r.Unlink, CreateMode: modeOf(r.CreateMode), Attrs: attrs, Contents: contents,
		})
	}
	for _, hole := range r.Holes {
		contents.Holes = append(contents.Holes, holeOf(hole))
	}
	return c.Update(namespace.Update{
		Inode: ident.Inode(r.Inode), Version: ident.Version(r.IfVersion), Keep: r.Keep,
		Attrs: attrs, Contents: contents, Share: shareOf(r.Share),
	})
}

func applySetXattr(c namespace.Change, r *wire.SetXattr) error {
	x := namespace.SetXattr{
		Path: string(r.Path), NoFollow: r.NoFollow, Name: string(r.Name),
		MustExist: r.MustExist, MustNotExist: r.MustNotExist,
	}
	if r.Value != nil {
		x.Value = new(string(r.Value))
	}
	return c.SetXattr(x)
}

func applyRename(c namespace.Change, r *wire.Rename) error {
	mode := namespace.RenameReplace
	switch {
	case r.NoReplace && r.Exchange:
		return errModes
	case r.NoReplace:
		mode = namespace.RenameNoReplace
	case r.Exchange:
		mode = namespace.RenameExchange
	}
	return c.Rename(string(r.From), string(r.To), mode)
}

func applyRemove(c namespace.Change, r *wire.Remove) error {
	mode := namespace.RemoveOne
	switch {
	case r.OnlyDirectory && r.NoDirectory, r.Recursive && (r.OnlyDirectory || r.NoDirectory):
		return errModes
	case r.Key:
		return c.RemoveKey(string(r.Path), ident.Version(r.IfVersion))
	case r.Recursive:
		mode = namespace.RemoveTree
	case r.OnlyDirectory:
		mode = namespace.RemoveDirectory
	case r.NoDirectory:
		mode = namespace.RemoveFile
	}
	return c.Remove(string(r.Path), mode)
}
