package mount

import (
	"errors"
	"math"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/flatdfs/flatdfs/internal/filelock"
	"github.com/flatdfs/flatdfs/internal/ident"
)

// serveFile is serve for a request about an open file.
func (s *server) serveFile(
	kind string, sig <-chan struct{}, in *fuse.InHeader, fh uint64, do func(*call, *handle) error,
) fuse.Status {
	return s.serve(kind, sig, in, func(c *call) error {
		h := c.handles.open[handleID(fh)]
		if h == nil {
			return syscall.EBADF
		}
		return do(c, h)
	})
}

func (s *server) Open(sig <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return s.serve("open", sig, &in.InHeader, func(c *call) error {
		return c.openFor(c.inodeOf(in.NodeId), in.Flags, out)
	})
}

func (c *call) openFor(id ident.Inode, flags uint32, out *fuse.OpenOut) error {
	access := flags & syscall.O_ACCMODE
	if access == syscall.O_RDONLY {
		c.fetchSmallFile(id)
	}
	number, keepCache, err := c.open(id, access != syscall.O_RDONLY)
	if err != nil {
		return err
	}
	h := c.handles.open[number]
	if out.Fh = uint64(number); keepCache || access == syscall.O_RDONLY && c.storeSmallFile(h) {
		out.OpenFlags |= fuse.FOPEN_KEEP_CACHE
	}
	// Through its cache the kernel would split an append, and put it where it believes the file ends.
	// For a handle that cannot read, the cache only costs a copy and a request for each file.
	if h.direct = access == syscall.O_WRONLY || access == syscall.O_RDWR && flags&syscall.O_APPEND != 0; h.direct {
		out.OpenFlags |= fuse.FOPEN_DIRECT_IO
	}
	// A reader's close would cost a request just to end fcntl locks. Any that it takes end with the handle.
	if access == syscall.O_RDONLY && len(h.locks) == 0 {
		out.OpenFlags |= fuse.FOPEN_NOFLUSH
	}
	c.noteFile(number)
	return nil
}

// storeSmallFile hands the kernel a small file that has just been opened, if its block is there.
// That saves two requests: the read, and the attributes which the kernel fetches again after it.
func (c *call) storeSmallFile(h *handle) bool {
	n := c.tenure.nodes[h.inode]
	if n == nil || len(h.handles) > 1 || !n.isOneSmallBlock() {
		return false
	}
	b := c.cache.get(n.blocks.Get(0))
	if b == nil || !b.isReady() {
		return false
	}
	data := b.data[:n.size]
	h.storing = true
	c.mu.Unlock()
	stored := c.kernel.storePages(h.inode, data) // no request holds a page of it, since nobody else has it open
	c.mu.Lock()
	h.storing = false
	c.cache.remove(b)
	c.broadcast()
	return stored
}

func (s *server) Read(sig <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	var data []byte
	status := s.serveFile("read", sig, &in.InHeader, in.Fh, func(c *call, h *handle) (err error) {
		data, err = c.read(h, int64(in.Offset), buf[:in.Size])
		return err
	})
	return fuse.ReadResultData(data), status
}

func (s *server) Write(sig <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	return uint32(len(data)), s.serveFile("write", sig, &in.InHeader, in.Fh, func(c *call, h *handle) error {
		offset, fromMapping := int64(in.Offset), in.WriteFlags&fuse.WRITE_CACHE != 0
		if in.Flags&syscall.O_APPEND != 0 && !fromMapping {
			offset = atEnd
		}
		write := func() error { return c.write(h, offset, data, in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0) }
		var err error
		if offset == atEnd {
			err = c.justOnce(write)
		} else {
			err = write()
		}
		// The kernel sends an fsync only after a write through its cache.
		if err == nil && h.direct && !fromMapping && in.Flags&syscall.O_DSYNC != 0 {
			if err = c.sync(h, true); errors.Is(err, syscall.EINTR) {
				err = errAbandoned
			}
		}
		return err
	})
}

func (s *server) Flush(sig <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	return s.serveFile("flush", sig, &in.InHeader, in.Fh, func(c *call, h *handle) error {
		c.closes = true
		err := c.flush(h)
		_ = c.unlockOwner(h.openFile, filelock.Owner(in.LockOwner)) // if it is interrupted, it goes on by itself
		return err
	})
}

func (s *server) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	s.serveFile("release", nil, &in.InHeader, in.Fh, func(c *call, h *handle) error {
		if len(h.lockedVia) == 0 && !h.released {
			c.release(handleID(in.Fh))
			return nil
		}
		if !h.released { // the kernel allows only few closes at a time, and the master may be away
			h.released = true
			c.noteFile(h.number)
			c.spawn(func(c *call) { c.releaseLocked(h.number) })
		}
		return nil
	})
}

func (s *server) Fsync(sig <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return s.serveFile("fsync", sig, &in.InHeader, in.Fh, func(c *call, h *handle) error { return c.sync(h, true) })
}

func (s *server) Fallocate(sig <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	return s.serveFile("fallocate", sig, &in.InHeader, in.Fh, func(c *call, h *handle) error {
		const zeroes = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_ZERO_RANGE
		if in.Mode&^(zeroes|unix.FALLOC_FL_KEEP_SIZE) != 0 {
			return syscall.EOPNOTSUPP
		}
		return c.allocate(h, int64(in.Offset), int64(in.Length), in.Mode&zeroes != 0,
			in.Mode&unix.FALLOC_FL_KEEP_SIZE != 0)
	})
}

func (s *server) Lseek(sig <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	return s.serveFile("lseek", sig, &in.InHeader, in.Fh, func(c *call, h *handle) error {
		if in.Offset > math.MaxInt64 {
			return syscall.ENXIO
		}
		offset, err := c.seek(h.inode, int64(in.Offset), in.Whence == unix.SEEK_HOLE)
		out.Offset = uint64(offset)
		return err
	})
}

func (s *server) CopyFileRange(sig <-chan struct{}, in *fuse.CopyFileRangeIn) (n uint32, _ fuse.Status) {
	status := s.serveFile("copy_file_range", sig, &in.InHeader, in.FhOut, func(c *call, to *handle) error {
		if in.OffIn != in.OffOut || to.broken {
			return errors.ErrUnsupported
		}
		count, err := c.clone(c.inodeOf(in.NodeId), to, int64(in.OffIn), int64(min(in.Len, math.MaxUint32)))
		n = uint32(count)
		return err
	})
	return n, status
}

func lockOf(in *fuse.LkIn) filelock.Range {
	return filelock.Range{
		Owner: filelock.Owner(in.Owner), First: in.Lk.Start, Last: min(in.Lk.End, filelock.End), PID: in.Lk.Pid,
		Exclusive: in.Lk.Typ == syscall.F_WRLCK, Flock: in.LkFlags&fuse.LK_FLOCK != 0,
	}
}

func (s *server) GetLk(sig <-chan struct{}, in *fuse.LkIn, out *fuse.LkOut) fuse.Status {
	return s.serveFile("getlk", sig, &in.InHeader, in.Fh, func(c *call, h *handle) error {
		blocker, err := c.testLock(h, lockOf(in))
		if out.Lk.Typ = syscall.F_UNLCK; blocker != nil {
			out.Lk = fuse.FileLock{Start: blocker.First, End: blocker.Last, Typ: syscall.F_RDLCK, Pid: blocker.PID}
			if blocker.Exclusive {
				out.Lk.Typ = syscall.F_WRLCK
			}
		}
		return err
	})
}

func (s *server) SetLk(sig <-chan struct{}, in *fuse.LkIn) fuse.Status {
	return s.setLock(sig, in, false)
}
func (s *server) SetLkw(sig <-chan struct{}, in *fuse.LkIn) fuse.Status {
	return s.setLock(sig, in, true)
}

func (s *server) setLock(sig <-chan struct{}, in *fuse.LkIn, wait bool) fuse.Status {
	return s.serveFile("setlk", sig, &in.InHeader, in.Fh, func(c *call, h *handle) error {
		if in.Lk.Typ == syscall.F_UNLCK {
			return c.unlock(h.openFile, lockOf(in))
		}
		return c.lock(h, lockOf(in), wait)
	})
}
