package mount

import (
	"encoding/binary"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/flatdfs/flatdfs/internal/ident"
)

const (
	maxRequestBytes = 1 << 20
	// maxBackground bounds the kernel's read-ahead requests and closes that are under way.
	maxBackground = 64
	// detachTime is how long the kernel may take to end the connection of a folder that nobody uses.
	detachTime = 200 * time.Millisecond
)

// kernel is the mount's connection to the kernel.
type kernel struct {
	mount     *Mount
	viaHelper bool
	server    *fuse.Server
	// canExpire is set from Linux 6.2 on. Before, a name could only be dropped, along with all mounted below it.
	canExpire bool
	ended     chan struct{}

	mu     sync.RWMutex // keeps device from being closed during a notification
	device int
}

func (k *kernel) serve() error {
	own, err := unix.FcntlInt(uintptr(k.device), unix.F_DUPFD_CLOEXEC, 0)
	if err == nil {
		k.server, err = fuse.NewServer(newServer(k.mount), fmt.Sprint("/dev/fd/", own), &fuse.MountOptions{
			MaxWrite: maxRequestBytes, MaxBackground: maxBackground, EnableLocks: true, EnableSymlinkCaching: true,
			DisableSplice: true, Logger: slog.NewLogLogger(k.mount.cfg.Log.Handler(), slog.LevelWarn),
			ExtraCapabilities:    fuse.CAP_HANDLE_KILLPRIV_V2 | fuse.CAP_DIRECT_IO_ALLOW_MMAP,
			DisabledCapabilities: fuse.CAP_PASSTHROUGH | fuse.CAP_ALLOW_IDMAP,
			// A panic leaves the cache in an unknown state, from which nothing may be committed.
			PanicHandler: func(cause any) fuse.Status { panic(cause) },
		})
	}
	if err != nil {
		_ = k.unmount()
		_ = unix.Close(k.device)
		return fmt.Errorf("starting FUSE: %w", err)
	}
	k.canExpire = k.server.KernelSettings().Flags64()&fuse.CAP_HAS_EXPIRE_ONLY != 0
	go func() {
		defer close(k.ended)
		k.server.Serve()
		k.mu.Lock()
		defer k.mu.Unlock()
		_ = unix.Close(k.device)
		k.device = -1
	}()
	k.widenReadAhead()
	return nil
}

// widenReadAhead lets a stream be read in requests of 1 MiB, not 128 KiB. Only root may, and it is not essential.
func (k *kernel) widenReadAhead() {
	var stat unix.Statx_t
	if unix.Statx(unix.AT_FDCWD, k.mount.cfg.Folder, unix.AT_STATX_DONT_SYNC, 0, &stat) == nil {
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

// notify ignores errors: they say that the kernel has no such inode or name, or has ended the connection.
func (k *kernel) notify(code int32, body []byte) {
	const headerBytes = 16
	message := make([]byte, headerBytes, headerBytes+len(body))
	binary.NativeEndian.PutUint32(message, uint32(headerBytes+len(body)))
	binary.NativeEndian.PutUint32(message[4:], uint32(-code))
	k.mu.RLock()
	defer k.mu.RUnlock()
	_, _ = unix.Write(k.device, append(message, body...))
}

// expireName has the kernel ask about a name again. It waits for the directory's lock.
func (k *kernel) expireName(dir ident.Inode, name string) {
	body := binary.NativeEndian.AppendUint64(nil, k.mount.nodeID(dir))
	body = binary.NativeEndian.AppendUint32(body, uint32(len(name)))
	body = binary.NativeEndian.AppendUint32(body, fuse.EXPIRE_ONLY)
	k.notify(fuse.NOTIFY_INVAL_ENTRY, append(append(body, name...), 0))
}

// expireAttrs has the kernel ask for an inode's attributes again. It waits for nothing.
func (k *kernel) expireAttrs(id ident.Inode) { k.server.InodeNotify(k.mount.nodeID(id), -1, 0) }

// dropPages also drops a file's cached bytes. It waits for the requests that are reading or writing them.
func (k *kernel) dropPages(id ident.Inode) { k.server.InodeNotify(k.mount.nodeID(id), 0, 0) }

// storePages gives the kernel the bytes of a small file, and so saves it the request for them.
func (k *kernel) storePages(id ident.Inode, data []byte) bool {
	return k.server.InodeNotifyStoreCache(k.mount.nodeID(id), 0, data).Ok()
}
