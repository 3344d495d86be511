package mount

import (
	"encoding/binary"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/flatdfs/flatdfs/internal/ident"
)

const (
	maxRequestBytes = 1 << 20
	outHeaderBytes  = 16
	// maxBackground bounds the kernel's read-ahead requests and closes that are under way.
	maxBackground = 64
	// detachTime is how long the kernel may take to end the connection of a folder that nobody uses.
	detachTime = 200 * time.Millisecond
)

// kernel is the mount's connection to the kernel.
type kernel struct {
	mount     *Mount
	viaHelper bool
	pump      *pump // of a held mount
	// canExpire is set from Linux 6.2 on. Before, a name could only be dropped, along with all mounted below it.
	canExpire bool
	ended     chan struct{}

	mu     sync.RWMutex // keeps device from being closed during a notification
	device int
}

// options must ask the kernel for the same in every release, since a held mount negotiates only once.
func (k *kernel) options() *fuse.MountOptions {
	return &fuse.MountOptions{
		MaxWrite: maxRequestBytes, MaxBackground: maxBackground, EnableLocks: true, EnableSymlinkCaching: true,
		DisableSplice: true, Logger: slog.NewLogLogger(k.mount.cfg.Log.Handler(), slog.LevelWarn),
		ExtraCapabilities:    fuse.CAP_HANDLE_KILLPRIV_V2 | fuse.CAP_DIRECT_IO_ALLOW_MMAP,
		DisabledCapabilities: fuse.CAP_PASSTHROUGH | fuse.CAP_ALLOW_IDMAP,
		// A panic leaves the cache in an unknown state, from which nothing may be committed.
		PanicHandler: func(cause any) fuse.Status { panic(cause) },
	}
}

// prepare is serve for a held mount, whose pump must then be started. init is nil for the mount's first process.
func (k *kernel) prepare(init request) (err error) {
	protocol, isFirst := fuse.NewProtocolServer(newServer(k.mount), k.options()), init == nil
	if isFirst {
		if init, err = readRequest(k.device, make([]byte, maxRequestBytes+smallBytes)); err != nil {
			return ErrEnded
		}
		k.mount.mu.Lock()
		k.mount.notes.Init = slices.Clone(init)
		k.mount.notes.summarize()
		k.mount.mu.Unlock()
	}
	reply := make([]byte, smallBytes)
	n, _ := protocol.HandleRequest([][]byte{init}, [][]byte{reply})
	if isFirst {
		if _, err = unix.Write(k.device, reply[:n]); err != nil {
			return fmt.Errorf("starting FUSE: %w", err)
		}
	}
	k.canExpire = init.offers(fuse.CAP_HAS_EXPIRE_ONLY)
	k.pump, err = newPump(protocol, k.device, func() { close(k.ended) })
	return err
}

func (k *kernel) serve() error {
	var server *fuse.Server
	own, err := unix.FcntlInt(uintptr(k.device), unix.F_DUPFD_CLOEXEC, 0)
	if err == nil {
		server, err = fuse.NewServer(newServer(k.mount), fmt.Sprint("/dev/fd/", own), k.options())
	}
	if err != nil {
		_ = k.unmount()
		_ = unix.Close(k.device)
		return fmt.Errorf("starting FUSE: %w", err)
	}
	k.canExpire = server.KernelSettings().Flags64()&fuse.CAP_HAS_EXPIRE_ONLY != 0
	go func() {
		defer close(k.ended)
		server.Serve()
		k.mu.Lock()
		defer k.mu.Unlock()
		_ = unix.Close(k.device)
		k.device = -1
	}()
	WidenReadAhead(k.mount.cfg.Folder)
	return nil
}

// WidenReadAhead lets a stream be read in requests of 1 MiB, not 128 KiB. Only root may, and it is not essential.
func WidenReadAhead(folder string) {
	var stat unix.Statx_t
	if unix.Statx(unix.AT_FDCWD, folder, unix.AT_STATX_DONT_SYNC, 0, &stat) == nil {
		file := fmt.Sprintf("/sys/class/bdi/%d:%d/read_ahead_kb", stat.Dev_major, stat.Dev_minor)
		_ = os.WriteFile(file, fmt.Append(nil, maxRequestBytes>>10), 0)
	}
}

func (k *kernel) hasEnded() bool {
	select {
	case <-k.ended:
		return true
	default:
		return false
	}
}

// detach unmounts the folder, unless somebody else has.
func (k *kernel) detach() error {
	if k.hasEnded() {
		return nil
	}
	err := k.unmount()
	select {
	case <-k.ended:
		return nil
	case <-time.After(detachTime):
		return err
	}
}

// inodeOf and nodeID differ only for the root, which the kernel knows as 1.
func (m *Mount) inodeOf(nodeID uint64) ident.Inode {
	if nodeID == fuse.FUSE_ROOT_ID {
		return m.root
	}
	return ident.Inode(nodeID)
}

func (m *Mount) nodeID(id ident.Inode) uint64 {
	if id == m.root {
		return fuse.FUSE_ROOT_ID
	}
	return uint64(id)
}

// notify fails if the kernel has no such inode or name, or has ended the connection.
func (k *kernel) notify(code int32, body []byte, data ...byte) bool {
	header := make([]byte, outHeaderBytes, outHeaderBytes+len(body))
	binary.NativeEndian.PutUint32(header, uint32(outHeaderBytes+len(body)+len(data)))
	binary.NativeEndian.PutUint32(header[4:], uint32(-code))
	k.mu.RLock()
	defer k.mu.RUnlock()
	_, err := unix.Writev(k.device, [][]byte{append(header, body...), data})
	return err == nil
}

// expireName has the kernel ask about a name again. It waits for the directory's lock.
func (k *kernel) expireName(dir ident.Inode, name string) {
	body := binary.NativeEndian.AppendUint64(nil, k.mount.nodeID(dir))
	body = binary.NativeEndian.AppendUint32(body, uint32(len(name)))
	body = binary.NativeEndian.AppendUint32(body, fuse.EXPIRE_ONLY)
	k.notify(fuse.NOTIFY_INVAL_ENTRY, append(append(body, name...), 0))
}

// invalidate drops an inode's attributes and, unless the offset is negative, its bytes from there on.
func (k *kernel) invalidate(id ident.Inode, offset int64) {
	body := binary.NativeEndian.AppendUint64(nil, k.mount.nodeID(id))
	body = binary.NativeEndian.AppendUint64(body, uint64(offset))
	k.notify(fuse.NOTIFY_INVAL_INODE, binary.NativeEndian.AppendUint64(body, 0))
}

// expireAttrs has the kernel ask for an inode's attributes again. It waits for nothing.
func (k *kernel) expireAttrs(id ident.Inode) { k.invalidate(id, -1) }

// dropPages also drops a file's cached bytes. It waits for the requests that are reading or writing them.
func (k *kernel) dropPages(id ident.Inode) { k.invalidate(id, 0) }

// storePages gives the kernel the bytes of a small file, and so saves it the request for them.
func (k *kernel) storePages(id ident.Inode, data []byte) bool {
	var store [24]byte // the inode, the offset, the length and padding
	binary.NativeEndian.PutUint64(store[:], k.mount.nodeID(id))
	binary.NativeEndian.PutUint32(store[16:], uint32(len(data)))
	return k.notify(fuse.NOTIFY_STORE_CACHE, store[:], data...)
}
