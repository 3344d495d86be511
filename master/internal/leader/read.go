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

// reader answers the calls of one stream that change nothing. It needs the cluster's shared lock.
type reader struct {
	cluster *cluster
	root    string // of a tenant, or ""
	// told holds the replica sets whose addresses the stream has carried, so that replies need not repeat them.
	told map[ident.Set]struct{}
	// spare is used for each call, while any mount has a lease.
	spare *namespace.Footprint
}

func newReader(c *cluster, root string) reader {
	return reader{c, root, map[ident.Set]struct{}{}, new(namespace.Footprint)}
}

func isRead(r *wire.Request) bool {
	switch r.Op.(type) {
	case *wire.Request_Lookup, *wire.Request_List, *wire.Request_Extents, *wire.Request_Locate, *wire.Request_Ping,
		*wire.Request_ListVolumes, *wire.Request_ListSnapshots, *wire.Request_MeasureSnapshot, *wire.Request_Diff,
		*wire.Request_ListTrash:
		return true
	default:
		return false
	}
}

// answer fills in the reply, and returns the record that must be durable before it is sent.
func (rd reader) answer(r *wire.Request, reply *answer) namespace.Seq {
	seq, err := rd.read(r, reply)
	if err != nil {
		reply.reset()
		reply.Error = fserr.ToWire(err)
		return rd.cluster.state.Latest()
	}
	return seq
}

func (rd reader) read(r *wire.Request, reply *answer) (namespace.Seq, error) {
	view := rd.cluster.state.View(scopeOf(rd.root, r))
	reply.withDigests = view.Bucket != ""
	switch op := r.Op.(type) {
	case *wire.Request_Lookup:
		return rd.lookup(view, op.Lookup, reply)
	case *wire.Request_List:
		return rd.list(view, op.List, reply)
	case *wire.Request_Extents:
		return rd.extents(view, op.Extents, reply)
	case *wire.Request_Locate:
		return rd.cluster.state.Latest(), rd.locate(view, op.Locate, reply)
	case *wire.Request_ListVolumes:
		volumes, more, err := view.Volumes(ident.Inode(op.ListVolumes.After), listEntries)
		all := false
		reply.Volumes, all = volumesToWire(volumes, rd.cluster.hostsFor(rd.root))
		reply.More = more || !all
		return rd.cluster.state.Latest(), err
	case *wire.Request_ListSnapshots:
		return rd.cluster.state.Latest(), rd.listSnapshots(view, op.ListSnapshots, reply)
	case *wire.Request_MeasureSnapshot:
		m := op.MeasureSnapshot
		bytes, next, err := view.MeasureSnapshot(string(m.Path), string(m.Name), m.From)
		reply.Snapshots = &wire.Snapshots{FreedBytes: bytes, Next: next}
		return rd.cluster.state.Latest(), err
	case *wire.Request_Diff:
		return rd.cluster.state.Latest(), rd.diff(view, op.Diff, reply)
	case *wire.Request_ListTrash:
		return rd.cluster.state.Latest(), rd.listTrash(view, op.ListTrash, reply)
	case *wire.Request_Ping:
		reply.Format, reply.FormatHeldBecause = uint32(rd.cluster.state.Format()), rd.cluster.heldBecause(rd.root)
		return rd.cluster.state.Latest(), nil
	default:
		return 0, errors.ErrUnsupported
	}
}

// heldBecause tells why the format is not the newest. The reason may name a master, so a tenant does not get it.
func (c *cluster) heldBecause(root string) string {
	reason := c.upgrade.HeldBecause()
	if root != "" && reason != "" {
		return "the cluster has not been upgraded to it; ask an admin"
	}
	return reason
}

func (rd reader) locate(view namespace.View, r *wire.Locate, reply *answer) error {
	if rd.root != "" {
		if !rd.mayRead(view, r) {
			return syscall.ENOENT
		}
		reply.Tokens = []uint64{rd.cluster.keys.Token(ident.Block(r.Block))}
	}
	set := rd.cluster.describeSet(ident.Set(r.Set))
	if set == nil {
		return syscall.ENOENT
	}
	reply.Sets = append(reply.Sets, set)
	if _, named := rd.cluster.state.SetOf(ident.Block(r.Block)); r.Block != 0 && !named {
		keepers, unsure := rd.cluster.collector.Keepers(ident.Block(r.Block))
		// More tells the client that further keepers may turn up.
		reply.Keepers, reply.More = rd.cluster.replicas(keepers), unsure || rd.cluster.disks.SafeMode()
	}
	return nil
}

// mayRead reports whether a tenant has shown that a block is, or was, that of one of its files.
func (rd reader) mayRead(view namespace.View, r *wire.Locate) bool {
	if rd.cluster.keys.Accepts(ident.Block(r.Block), r.Token) {
		return true
	}
	block, index := ident.Block(r.Block), layout.Index(r.Index)
	info, err := view.LookupInode(ident.Inode(r.Inode))
	inFile := err == nil && info.Block(index) == block
	return block != 0 && (inFile || view.DraftBlock(ident.Inode(r.Draft), index) == block)
}

func (rd reader) lookup(view namespace.View, r *wire.Lookup, reply *answer) (_ namespace.Seq, err error) {
	var info namespace.Info
	if r.Inode != 0 {
		info, err = view.LookupInode(ident.Inode(r.Inode))
	} else {
		info, err = view.Lookup(string(r.Path), !r.NoFollow)
	}
	if r.ToCreate && errors.Is(err, syscall.ENOENT) {
		return rd.cluster.state.Latest(), view.CheckCreate(string(r.Path), !r.NoFollow)
	}
	if err != nil {
		return 0, err
	}
	reply.Entry = rd.describe(&info, reply)
	if r.WithExtents && len(reply.Entry.Extents) == 0 {
		reply.More = rd.addExtents(reply.Entry, info, 0, lookupExtents, reply)
	}
	if r.WithXattrs {
		reply.Entry.Xattrs = []byte(info.Xattrs)
	}
	if r.WithVolume {
		volume, err := view.VolumeOf(info)
		reply.Volumes, _ = volumesToWire([]namespace.Volume{volume}, nil)
		return rd.cluster.state.Latest(), err
	}
	return info.Settled, nil
}

func (rd reader) extents(view namespace.View, r *wire.Extents, reply *answer) (namespace.Seq, error) {
	info, err := view.LookupInode(ident.Inode(r.Inode))
	switch {
	case err != nil:
		return 0, err
	case r.Version != 0 && ident.Version(r.Version) != info.Version:
		return 0, fserr.ErrConflict
	case r.Offset < 0 || r.Offset > layout.MaxFileSize:
		return 0, fserr.ErrInvalid
	}
	reply.Entry = rd.describe(&info, reply)
	if len(reply.Entry.Extents) == 0 {
		end, limit := layout.Index(wire.MaxExtentIndex), pageExtents
		if r.End > 0 {
			end = info.Layout.Count(r.End)
			limit = int(min(max(end-info.Layout.At(r.Offset).Index, 1), pageExtents))
		}
		more := rd.addExtents(reply.Entry, info, r.Offset, limit, reply)
		reply.More = more && layout.Index(reply.Entry.Extents[limit-1].Index)+1 < end
	}
	return info.Settled, nil
}

func (rd reader) list(view namespace.View, r *wire.List, reply *answer) (namespace.Seq, error) {
	dir, err := view.LookupInode(ident.Inode(r.Inode))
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
		reply.Entries = append(reply.Entries, rd.describe(&info, reply))
		bytes += len(info.Name) + len(info.Target)
	}
	return dir.Settled, nil
}

func (rd reader) describe(info *namespace.Info, reply *answer) *wire.Entry {
	memory := reply.newEntry()
	e := &memory.entry
	e.Name, e.Inode, e.Kind, e.Mode = info.Name, uint64(info.Inode), kinds[info.Kind], uint32(info.Mode)
	e.Size, e.Version, e.OtherLinks = info.Size, uint64(info.Version), int32(info.Links)-1
	e.MtimeNanos, e.CtimeOffset = int64(info.Modify), int64(info.Change-info.Modify)
	e.AtimeOffset, e.HasXattrs, e.IsVolume = int64(info.Access-info.Change), info.Xattrs != "", info.IsVolume
	if reply.withDigests {
		e.Digest = []byte(info.Digest)
	}
	if info.Owner != (namespace.Owner{}) {
		e.Owner, memory.owner.Uid, memory.owner.Gid = &memory.owner, info.Owner.UID, info.Owner.GID
	}
	switch info.Kind {
	case namespace.Symlink:
		e.LinkTarget = []byte(info.Target)
	case namespace.CharDevice, namespace.BlockDevice:
		e.Device = &wire.Device{Major: info.Device.Major, Minor: info.Device.Minor}
	case namespace.File:
		e.Low, e.High, e.HoleBytes = uint32(info.Layout.Low), uint32(info.Layout.High), info.Size-info.StoredBytes
		if first := info.FirstExtent(); first.Block != 0 && info.Layout.Count(info.Size) == 1 {
			e.Extents = append(memory.extents[:0], rd.describeExtent(first, &memory.extent, reply))
		}
	default:
	}
	return e
}

// addExtents adds up to limit extents to e. It reports whether there are more.
func (rd reader) addExtents(e *wire.Entry, info namespace.Info, offset int64, limit int, reply *answer) bool {
	for x := range info.Extents(offset) {
		if len(e.Extents) == limit {
			return true
		}
		e.Extents = append(e.Extents, rd.describeExtent(x, new(wire.Extent), reply))
	}
	return false
}

// describeExtent fills in out, and adds the extent's replica set to the reply.
func (rd reader) describeExtent(x namespace.Extent, out *wire.Extent, reply *answer) *wire.Extent {
	out.Index, out.Block, out.Set, out.Length = int64(x.Index), uint64(x.Block), uint32(x.Set), x.Length
	if rd.root != "" {
		out.Token = rd.cluster.keys.Token(x.Block)
	}
	if _, told := rd.told[x.Set]; !told && len(reply.Sets) < replySets {
		if len(rd.told) == maxToldSets {
			clear(rd.told)
		}
		if set := rd.cluster.describeSet(x.Set); set != nil {
			rd.told[x.Set], reply.Sets = struct{}{}, append(reply.Sets, set)
		}
	}
	return out
}
