package leader

import (
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/lease"
	ns "github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// footprint lists what a request would read and change. A read that wants a write lease counts as a change.
// The result holds until the next call.
func (rd reader) footprint(r *wire.Request, want lease.Mode) *ns.Footprint {
	f := rd.spare
	f.Reset(rd.cluster.state.View(scopeOf(rd.root, r)))
	first := func(path []byte, e ns.Effect) { f.Path(ident.Inode(r.At), string(path), e) }
	second := func(path []byte, e ns.Effect) { f.Path(ident.Inode(r.ToAt), string(path), e) }
	inode := func(id uint64, e ns.Effect) { f.Path(ident.Inode(id), "", e) }
	switch op := r.Op.(type) {
	case *wire.Request_Lookup:
		if op.Lookup.Inode != 0 {
			inode(op.Lookup.Inode, effectIf(want == lease.Write, ns.Edits))
		} else {
			first(op.Lookup.Path, effectIf(!op.Lookup.NoFollow, ns.Follows))
		}
	case *wire.Request_List:
		// A mount takes nothing from a listing about an entry that has a lease of its own.
		if inode(op.List.Inode, 0); r.Tenure == 0 {
			f.Children(ident.Inode(op.List.Inode), string(op.List.After), listEntries)
		}
	case *wire.Request_Extents:
		inode(op.Extents.Inode, 0)
	case *wire.Request_Commit:
		switch m := op.Commit; {
		case m.Inode != 0:
			inode(m.Inode, ns.Edits)
		case m.Unlink:
			first(m.Path, ns.Unlinks)
		default:
			first(m.Path, ns.Follows|ns.Creates|effectIf(!m.IfAbsent, ns.Edits))
		}
		if share := op.Commit.Share; share != nil {
			inode(share.Inode, 0)
		}
	case *wire.Request_Stage:
		if share := op.Stage.Share; share != nil {
			inode(share.Inode, 0)
		}
	case *wire.Request_Mkdir:
		edits := effectIf(op.Mkdir.Attrs.GetDigest() != nil, ns.Edits)
		first(op.Mkdir.Path, ns.Creates|effectIf(op.Mkdir.Parents, ns.Follows|edits))
	case *wire.Request_Symlink:
		first(op.Symlink.Path, ns.Creates)
	case *wire.Request_Mknod:
		first(op.Mknod.Path, ns.Creates)
	case *wire.Request_Link:
		first(op.Link.From, ns.Edits)
		second(op.Link.To, ns.Creates)
	case *wire.Request_SetAttr:
		first(op.SetAttr.Path, ns.Edits|effectIf(!op.SetAttr.NoFollow, ns.Follows))
	case *wire.Request_SetXattr:
		first(op.SetXattr.Path, ns.Edits|effectIf(!op.SetXattr.NoFollow, ns.Follows))
	case *wire.Request_Rename:
		// Changes that a mount has not sent could be refused in the new place: too deep, or outside its root.
		first(op.Rename.From, ns.Unlinks|ns.ReadsTree)
		second(op.Rename.To, ns.Unlinks|ns.ReadsTree)
	case *wire.Request_Remove:
		first(op.Remove.Path, ns.Unlinks|effectIf(op.Remove.Recursive, ns.ChangesTree))
		if op.Remove.Key {
			f.Key(ident.Inode(r.At), string(op.Remove.Path))
		}
	case *wire.Request_Pin:
		first(op.Pin.Path, ns.Follows|ns.Pins)
	case *wire.Request_Clone:
		first(op.Clone.From, ns.ReadsTree)
		second(op.Clone.To, ns.Unlinks)
	case *wire.Request_SetVolume:
		first(op.SetVolume.Path, ns.Follows|ns.Creates|ns.Edits|ns.ChangesTree)
	case *wire.Request_RemoveVolume:
		first(op.RemoveVolume.Path, ns.Unlinks|ns.ChangesTree)
	case *wire.Request_TakeSnapshot:
		first(op.TakeSnapshot.Path, ns.Follows|ns.ReadsTree)
	case *wire.Request_RemoveSnapshot:
		f.Snapshot(ident.Inode(r.At), string(op.RemoveSnapshot.Path), string(op.RemoveSnapshot.Name))
	case *wire.Request_RestoreSnapshot:
		first(op.RestoreSnapshot.Path, ns.Follows|ns.Edits|ns.ChangesTree)
	case *wire.Request_Diff:
		inode(op.Diff.Inode, ns.ReadsTree)
	case *wire.Request_ListTrash:
		first(op.ListTrash.Path, ns.ReadsTree)
	case *wire.Request_EmptyTrash:
		first(op.EmptyTrash.Path, ns.Follows|ns.ReadsTree)
	case *wire.Request_Untrash:
		first(op.Untrash.Path, ns.Creates|ns.Edits|ns.ChangesTree)
	}
	return f
}

func effectIf(condition bool, e ns.Effect) ns.Effect {
	if condition {
		return e
	}
	return 0
}
