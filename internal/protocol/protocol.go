// Package protocol answers questions about requests on which clients and masters must agree.
package protocol

import (
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// AttrsOf returns the attributes that a request sets, or nil.
func AttrsOf(r *wire.Request) *wire.Attrs {
	switch op := r.Op.(type) {
	case *wire.Request_Commit:
		return op.Commit.Attrs
	case *wire.Request_Mkdir:
		return op.Mkdir.Attrs
	case *wire.Request_Symlink:
		return op.Symlink.Attrs
	case *wire.Request_Mknod:
		return op.Mknod.Attrs
	case *wire.Request_SetAttr:
		return op.SetAttr.Attrs
	default:
		return nil
	}
}

// NeedsFormat2 reports whether a request uses anything that came with format 2. A master of format 1 would
// ignore a field that it does not know, and might replace a file that the caller asked it to keep. So a client
// first makes sure of the format, and a master refuses such a request until it has upgraded.
func NeedsFormat2(r *wire.Request) bool {
	if r.At|r.ToAt|r.After|r.NewInode|r.Tenure != 0 || r.Leased || len(r.Bucket) > 0 {
		return true
	}
	if a := AttrsOf(r); a != nil &&
		(a.AtimeNanos != nil || a.CtimeNanos != nil || a.Uid != nil || a.Gid != nil || a.Xattrs != nil ||
			a.Digest != nil) {
		return true
	}
	switch op := r.Op.(type) {
	case *wire.Request_Commit:
		return op.Commit.Unlink || len(op.Commit.Holes) > 0 || op.Commit.Share != nil
	case *wire.Request_Stage:
		return op.Stage.Hole != nil || op.Stage.Share != nil
	case *wire.Request_Rename:
		return op.Rename.NoReplace || op.Rename.Exchange
	case *wire.Request_Remove:
		return op.Remove.OnlyDirectory || op.Remove.NoDirectory || op.Remove.Key
	case *wire.Request_SetAttr:
		return op.SetAttr.NoFollow
	case *wire.Request_Link, *wire.Request_Mknod, *wire.Request_SetXattr, *wire.Request_Pin, *wire.Request_Clone,
		*wire.Request_ReserveInodes, *wire.Request_SetVolume, *wire.Request_RemoveVolume, *wire.Request_RotateKey,
		*wire.Request_TakeSnapshot, *wire.Request_RemoveSnapshot, *wire.Request_RestoreSnapshot,
		*wire.Request_Untrash, *wire.Request_EmptyTrash:
		return true
	default:
		return false
	}
}
