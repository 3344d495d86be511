package leader

import (
	"math"
	"slices"
	"strings"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/protocol"
	"github.com/flatdfs/flatdfs/internal/xattr"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/pkg/layout"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// These turn parts of requests into the namespace's types, and back.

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

func scopeOf(root string, r *wire.Request) namespace.Scope {
	return namespace.Scope{Root: root, At: ident.Inode(r.At), ToAt: ident.Inode(r.ToAt), Bucket: string(r.Bucket)}
}

// attrsOf returns the attributes that a request sets, whichever its operation.
func attrsOf(r *wire.Request) (out namespace.Attrs, err error) {
	a := protocol.AttrsOf(r)
	if a == nil {
		return out, nil
	}
	out.Mode, out.UID, out.GID = modeOf(a.Mode), a.Uid, a.Gid
	out.ModTime, out.AccessTime = (*namespace.Time)(a.MtimeNanos), (*namespace.Time)(a.AtimeNanos)
	if r.Leased {
		out.ChangeTime = (*namespace.Time)(a.CtimeNanos)
	}
	if a.Owner != nil {
		out.Owner = &namespace.Owner{UID: a.Owner.Uid, GID: a.Owner.Gid}
	}
	if len(a.Digest) > wire.MaxDigestLength {
		return out, fserr.New(fserr.ErrInvalid, "a digest may have %d bytes", wire.MaxDigestLength)
	} else if a.Digest != nil {
		out.Digest = new(namespace.Digest(a.Digest))
	}
	if a.Xattrs != nil {
		out.Xattrs = new(xattr.Set)
		*out.Xattrs, err = xattr.Parse(a.Xattrs)
	}
	return out, err
}

var kinds = [...]wire.Kind{
	namespace.File: wire.Kind_KIND_FILE, namespace.Directory: wire.Kind_KIND_DIRECTORY,
	namespace.Symlink: wire.Kind_KIND_SYMLINK, namespace.FIFO: wire.Kind_KIND_FIFO,
	namespace.Socket: wire.Kind_KIND_SOCKET, namespace.CharDevice: wire.Kind_KIND_CHAR_DEVICE,
	namespace.BlockDevice: wire.Kind_KIND_BLOCK_DEVICE,
}

// kindOf returns 0, which no entry has, for a kind that it does not know.
func kindOf(k wire.Kind) namespace.Kind { return namespace.Kind(max(slices.Index(kinds[:], k), 0)) }

func shareOf(s *wire.Share) *namespace.Share {
	if s == nil {
		return nil
	}
	return &namespace.Share{
		Inode: ident.Inode(s.Inode), Version: ident.Version(s.Version), First: layout.Index(s.First), Count: s.Count,
	}
}

// holeOf lets the sum overflow, since a hole that ends before it starts is refused.
func holeOf(h *wire.Hole) namespace.Hole {
	return namespace.Hole{First: layout.Index(h.GetFirst()), End: layout.Index(h.GetFirst() + h.GetCount())}
}

// maxHosts bounds those that are listed for one volume.
const maxHosts = 100

// hostsFor returns who has what mounted, as far as a caller may know that.
func (c *cluster) hostsFor(root string) map[ident.Inode][]string {
	if root != "" {
		return nil
	}
	return c.leases.Hosts()
}

// volumesToWire stops at the size that one reply should have.
func volumesToWire(volumes []namespace.Volume, hosts map[ident.Inode][]string) (out []*wire.Volume, all bool) {
	bytes := 0
	for _, v := range volumes {
		on := hosts[v.Inode][:min(len(hosts[v.Inode]), maxHosts)]
		if bytes += len(v.Path) + len(v.Claim) + len(strings.Join(on, "")); bytes > listBytes && len(out) > 0 {
			return out, false
		}
		out = append(out, &wire.Volume{
			Path: []byte(v.Path), Inode: uint64(v.Inode), QuotaBytes: v.Limits.Bytes, MaxFiles: v.Limits.Files,
			UsedBytes: v.UsedBytes, FileBytes: v.FileBytes, Files: v.Files, Directories: v.Directories,
			Symlinks: v.Symlinks, FreeBytes: v.FreeBytes, FreeFiles: v.FreeFiles, Claim: v.Claim, MountedOn: on,
			Snapshots: int64(v.Snapshots), TrashNanos: int64(v.TrashTime), TrashBytes: v.TrashBytes,
		})
		if s := v.Schedule; s != (namespace.Schedule{}) {
			out[len(out)-1].Schedule = &wire.Schedule{Hourly: &s[0], Daily: &s[1], Weekly: &s[2]}
		}
	}
	return out, true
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
