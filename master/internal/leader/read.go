package leader

import (
	"errors"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/pkg/layout"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// These bound one reply. The client asks again for the rest.
const (
	listEntries   = 1024
	listBytes     = 256 << 10
	lookupExtents = 256
	pageExtents   = 16384
	replySets     = 256
	maxToldSets   = 16384
)

func isRead(r *wire.Request) bool {
	switch r.Op.(type) {
	case *wire.Request_Lookup, *wire.Request_List, *wire.Request_Extents, *wire.Request_Locate, *wire.Request_Ping:
		return true
	default:
		return false
	}
}

func (s *callStream) read(r *wire.Request, reply *wire.Reply) (namespace.Seq, error) {
	switch op := r.Op.(type) {
	case *wire.Request_Lookup:
		return s.lookup(op.Lookup, reply)
	case *wire.Request_List:
		return s.list(op.List, reply)
	case *wire.Request_Extents:
		return s.extents(op.Extents, reply)
	case *wire.Request_Locate:
		return s.state.Latest(), s.locate(op.Locate, reply)
	default: // a ping
		return s.state.Latest(), nil
	}
}

func (s *callStream) locate(r *wire.Locate, reply *wire.Reply) error {
	set := s.describeSet(ident.Set(r.Set))
	if set == nil {
		return syscall.ENOENT
	}
	reply.Sets = append(reply.Sets, set)
	if _, named := s.state.SetOf(ident.Block(r.Block)); r.Block != 0 && !named {
		reply.Keepers, reply.More = s.keepers(ident.Block(r.Block))
	}
	return nil
}

func (s *callStream) lookup(r *wire.Lookup, reply *wire.Reply) (_ namespace.Seq, err error) {
	var info namespace.Info
	if r.Inode != 0 {
		info, err = s.state.LookupInode(ident.Inode(r.Inode))
	} else {
		info, err = s.state.Lookup(string(r.Path), !r.NoFollow)
	}
	if r.ToCreate && errors.Is(err, syscall.ENOENT) {
		return s.state.Latest(), s.state.CheckCreate(string(r.Path), !r.NoFollow)
	}
	if err != nil {
		return 0, err
	}
	reply.Entry = s.describe(info, reply)
	if r.WithExtents && len(reply.Entry.Extents) == 0 {
		reply.More = s.addExtents(reply.Entry, info, 0, lookupExtents, reply)
	}
	return info.Settled, nil
}

func (s *callStream) extents(r *wire.Extents, reply *wire.Reply) (namespace.Seq, error) {
	info, err := s.state.LookupInode(ident.Inode(r.Inode))
	switch {
	case err != nil:
		return 0, err
	case r.Version != 0 && ident.Version(r.Version) != info.Version:
		return 0, fserr.ErrConflict
	case r.Offset < 0 || r.Offset > layout.MaxFileSize:
		return 0, fserr.ErrInvalid
	}
	reply.Entry = s.describe(info, reply)
	if len(reply.Entry.Extents) == 0 {
		reply.More = s.addExtents(reply.Entry, info, r.Offset, pageExtents, reply)
	}
	return info.Settled, nil
}

func (s *callStream) list(r *wire.List, reply *wire.Reply) (namespace.Seq, error) {
	dir, err := s.state.LookupInode(ident.Inode(r.Inode))
	if err != nil {
		return 0, err
	}
	children, err := dir.Children(string(r.After))
	if err != nil {
		return 0, err
	}
	bytes := 0
	for info := range children {
		if reply.More = len(reply.Entries) == listEntries || bytes > listBytes; reply.More {
			break
		}
		reply.Entries = append(reply.Entries, s.describe(info, reply))
		bytes += len(info.Name) + len(info.Target)
	}
	return dir.Settled, nil
}

func (s *callStream) describe(info namespace.Info, reply *wire.Reply) *wire.Entry {
	e := &wire.Entry{
		Name: info.Name, Inode: uint64(info.Inode), Mode: uint32(info.Mode), MtimeNanos: int64(info.ModTime),
		Size: info.Size, Version: uint64(info.Version),
	}
	if info.Owner != (namespace.Owner{}) {
		e.Owner = &wire.Owner{Uid: info.Owner.UID, Gid: info.Owner.GID}
	}
	switch info.Kind {
	case namespace.Directory:
		e.Kind = wire.Kind_KIND_DIRECTORY
	case namespace.Symlink:
		e.Kind, e.LinkTarget = wire.Kind_KIND_SYMLINK, []byte(info.Target)
	default:
		e.Kind, e.Low, e.High = wire.Kind_KIND_FILE, uint32(info.Layout.Low), uint32(info.Layout.High)
		if info.Layout.Count(info.Size) == 1 {
			s.addExtents(e, info, 0, 1, reply)
		}
	}
	return e
}

func (s *callStream) addExtents(e *wire.Entry, info namespace.Info, offset int64, limit int, reply *wire.Reply) (more bool) {
	for x := range info.Extents(offset) {
		if len(e.Extents) == limit {
			return true
		}
		e.Extents = append(e.Extents, &wire.Extent{Index: int64(x.Index), Block: uint64(x.Block), Set: uint32(x.Set), Length: x.Length})
		if _, told := s.told[x.Set]; !told && len(reply.Sets) < replySets {
			if len(s.told) == maxToldSets {
				clear(s.told)
			}
			if set := s.describeSet(x.Set); set != nil {
				s.told[x.Set], reply.Sets = struct{}{}, append(reply.Sets, set)
			}
		}
	}
	return false
}

func (t *Term) describeSet(id ident.Set) *wire.ReplicaSet {
	set, ok := t.state.Set(id)
	if !ok {
		return nil
	}
	out := &wire.ReplicaSet{Id: uint32(id)}
	for _, member := range set.Disks {
		out.Replicas = append(out.Replicas, t.replica(member))
	}
	return out
}
