package mount

import (
	"context"
	"errors"
	"io/fs"
	"math"
	"sync"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/flatdfs/flatdfs/internal/fserr"
)

// server turns the kernel's requests into calls. Those that it lacks get ENOSYS, which the kernel handles.
type server struct {
	fuse.RawFileSystem
	m      *Mount
	counts sync.Map // of prometheus.Counter, by the name of the request
}

func newServer(m *Mount) *server { return &server{RawFileSystem: fuse.NewDefaultRawFileSystem(), m: m} }

func (s *server) String() string { return subtype }

// serve runs one request under the mount's lock.
func (s *server) serve(name string, signalled <-chan struct{}, in *fuse.InHeader, do func(*call) error) fuse.Status {
	count, ok := s.counts.Load(name)
	if !ok {
		count, _ = s.counts.LoadOrStore(name, s.m.metrics.calls.WithLabelValues(name))
	}
	count.(prometheus.Counter).Inc()
	c := &call{
		Mount: s.m, signalled: signalled, pid: in.Pid, began: time.Now(),
		request: requestID(in.Unique), subject: s.m.inodeOf(in.NodeId),
	}
	c.mu.Lock()
	err := do(c)
	c.mu.Unlock()
	if err == nil {
		return fuse.OK
	}
	errno, expected := errnoOf(err)
	if !expected {
		c.cfg.Log.Error("a call has failed", "call", name, "inode", c.inodeOf(in.NodeId), "error", err)
	}
	return fuse.Status(errno)
}

// errnoOf returns what a program sees of an error, and whether that says enough.
func errnoOf(err error) (_ syscall.Errno, expected bool) {
	errno, isErrno := errors.AsType[syscall.Errno](err)
	switch {
	case errors.Is(err, fserr.ErrUnknownOutcome):
		return syscall.EIO, false
	case isErrno:
		return errno, true
	case errors.Is(err, errors.ErrUnsupported):
		return syscall.EOPNOTSUPP, true
	case errors.Is(err, context.Canceled), errors.Is(err, fs.ErrClosed):
		return syscall.ENOTCONN, true
	default:
		return syscall.EIO, errors.Is(err, errSetAside) || errors.Is(err, errAbandoned)
	}
}

const (
	sectorSize = 512
	// blockSize is what stat recommends for I/O. Programs size their buffers by it.
	blockSize = 128 << 10
	dirSize   = 4096
)

func splitTime(nanos int64) (seconds uint64, rest uint32) {
	t := time.Unix(0, nanos)
	return uint64(t.Unix()), uint32(t.Nanosecond())
}

// joinTime clamps a time to those that FlatDFS can store, as local file systems do with theirs.
func joinTime(t time.Time) *int64 {
	const limit = math.MaxInt64/int64(time.Second) - 1
	if seconds := t.Unix(); seconds > limit || seconds < -limit {
		return new(max(min(seconds, limit), -limit) * int64(time.Second))
	}
	return new(t.UnixNano())
}

func (n *node) fill(out *fuse.Attr) {
	*out = fuse.Attr{
		Ino: uint64(n.inode), Size: uint64(n.size), Blocks: uint64(n.stored+sectorSize-1) / sectorSize, Mode: n.mode,
		Nlink: n.links, Owner: fuse.Owner{Uid: n.uid, Gid: n.gid}, Rdev: n.device, Blksize: blockSize,
	}
	if n.isDir() {
		out.Size = dirSize
	}
	out.Atime, out.Atimensec = splitTime(n.atime)
	out.Mtime, out.Mtimensec = splitTime(n.mtime)
	out.Ctime, out.Ctimensec = splitTime(n.ctime)
}

// stamp is what the kernel compares when a lookup or a getattr brings attributes. If it differs, the bytes go.
type stamp struct{ size, mtime int64 }

func (n *node) stamp() stamp { return stamp{n.size, n.mtime} }

// noteStamp is for such a reply. Only a change that the kernel cannot see may be left to dropPages,
// since that also has it ignore the reply: a read would end at the old size.
func (m *Mount) noteStamp(n *node) {
	if f := m.handles.files[n.inode]; f != nil && f.stamp != n.stamp() {
		f.stamp, f.version, n.kernelHasPages = n.stamp(), n.version, true
	}
}

// hasOldPages reports whether the kernel may hold bytes of an older version of an open file. It drops them
// by itself if the size or the modification time differ, but another client may have kept both.
func (m *Mount) hasOldPages(n *node) bool {
	f := m.handles.files[n.inode]
	if f == nil || n.kernelHasPages && n.cover != nil {
		return false
	}
	n.kernelHasPages = f.version == n.version
	return !n.kernelHasPages
}

func (m *Mount) attrTimeout(n *node, now time.Time) time.Duration {
	if m.hasOldPages(n) { // so that the next read asks
		return 0
	}
	return m.tellAttrs(n, now)
}

// fillEntry describes a name, which is absent if n is nil.
func (m *Mount) fillEntry(at dirName, n *node, out *fuse.EntryOut) {
	now := time.Now()
	if n == nil || !n.isDir() || m.kernel.canExpire {
		if l := m.tenure.leases[at.dir]; l != nil && l.names.entries[at.name].inode == n.id() {
			out.SetEntryTimeout(m.tellName(at.dir, at.name, now))
		}
	}
	if n != nil {
		out.NodeId = m.nodeID(n.inode)
		n.fill(&out.Attr)
		m.noteStamp(n)
		out.SetAttrTimeout(m.attrTimeout(n, now))
	}
}
