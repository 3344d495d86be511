package csi

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/flatdfs/flatdfs/internal/mount"
)

const (
	// Holders exchange their mounts this often, and whenever one starts, stops or has a new mount.
	exchangeInterval = 2 * time.Second
	exchangePatience = 5 * time.Second
	maxSpecBytes     = 64 << 10
	holderSuffix     = ".holder"
)

// holder keeps the descriptors of all mounts on the node. Each holder has a socket in one folder.
//
// In an exchange, each side sends one packet for each mount, with its mount.Spec in JSON and its two descriptors,
// and then ends its half of the connection. Releases talk to each other so, and fields may only be added.
// Nobody is told to let go of a mount: each holder sees for itself that it has ended.
type holder struct {
	dir      string
	log      *slog.Logger
	listener *net.UnixListener
	socket   string
	// adopted is called once for each mount, with the lock held.
	adopted func(*mount.Held)
	closed  chan struct{}

	mu     sync.Mutex
	mounts map[string]*mount.Held // by ID
}

// startHolder returns once it has the mounts of all others.
func startHolder(dir string, log *slog.Logger, adopted func(*mount.Held)) (_ *holder, err error) {
	name := filepath.Join(dir, rand.Text()[:10])
	h := &holder{
		dir: dir, log: log, socket: name + holderSuffix, adopted: adopted,
		closed: make(chan struct{}), mounts: map[string]*mount.Held{},
	}
	if h.listener, err = net.ListenUnix("unixpacket", &net.UnixAddr{Name: name}); err != nil {
		return nil, err
	}
	// Until it listens, others would take it for one that has ended. Whoever connects can read every volume.
	if err = os.Chmod(name, 0o600); err == nil {
		err = os.Rename(name, h.socket)
	}
	if err != nil {
		return nil, errors.Join(err, h.listener.Close())
	}
	go h.accept()
	h.exchangeAll()
	go func() {
		for tick := time.Tick(exchangeInterval); ; h.exchangeAll() {
			select {
			case <-h.closed:
				return
			case <-tick:
			}
		}
	}()
	return h, nil
}

// close leaves the descriptors open until the process ends.
func (h *holder) close() {
	h.exchangeAll()
	close(h.closed)
	_, _ = h.listener.Close(), os.Remove(h.socket)
}

// share takes a new mount, and gives it to the other holders.
func (h *holder) share(held *mount.Held) {
	h.add(held)
	h.exchangeAll()
}

func (h *holder) add(held *mount.Held) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.mounts[held.ID] != nil || held.HasEnded() {
		held.Close()
		return
	}
	h.mounts[held.ID] = held
	h.adopted(held)
}

// anyOf reports whether any mount of a volume passes a test.
func (h *holder) anyOf(volume string, test func(*mount.Held) bool) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, held := range h.mounts {
		if held.Root == volume && test(held) {
			return true
		}
	}
	return false
}

// live lets go of the mounts that have ended, and returns the others.
func (h *holder) live() (mounts []*mount.Held) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for id, held := range h.mounts {
		if !held.HasEnded() {
			mounts = append(mounts, held)
		} else if !held.IsServed() {
			delete(h.mounts, id)
			held.Close()
		}
	}
	return mounts
}

func (h *holder) accept() {
	for {
		conn, err := h.listener.AcceptUnix()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			time.Sleep(exchangeInterval)
			continue
		}
		go h.exchange(conn, h.receive, h.send)
	}
}

func (h *holder) exchangeAll() {
	h.live()
	entries, _ := os.ReadDir(h.dir)
	var all sync.WaitGroup
	for _, e := range entries {
		socket := filepath.Join(h.dir, e.Name())
		if filepath.Ext(socket) != holderSuffix || socket == h.socket {
			continue
		}
		if conn, err := net.DialUnix("unixpacket", nil, &net.UnixAddr{Name: socket}); err == nil {
			all.Go(func() { h.exchange(conn, h.send, h.receive) })
		} else if errors.Is(err, syscall.ECONNREFUSED) {
			_ = os.Remove(socket)
		}
	}
	all.Wait()
}

func (h *holder) exchange(conn *net.UnixConn, first, second func(*net.UnixConn) error) {
	defer conn.Close()
	err := conn.SetDeadline(time.Now().Add(exchangePatience))
	if err == nil {
		err = first(conn)
	}
	if err == nil {
		err = second(conn)
	}
	if err != nil {
		h.log.Warn("cannot exchange mounts with another process; retrying", "error", err)
	}
}

func (h *holder) send(conn *net.UnixConn) error {
	for _, held := range h.live() {
		text, err := json.Marshal(held.Spec)
		if err != nil {
			return err
		}
		err = held.WithDescriptors(func(device, notes int) error {
			_, _, err := conn.WriteMsgUnix(text, unix.UnixRights(device, notes), nil)
			return err
		})
		if err != nil {
			return err
		}
	}
	return conn.CloseWrite()
}

func (h *holder) receive(conn *net.UnixConn) error {
	text, control := make([]byte, maxSpecBytes), make([]byte, unix.CmsgSpace(2*4))
	for {
		n, controlBytes, _, _, err := conn.ReadMsgUnix(text, control)
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		var files []*os.File
		if messages, _ := unix.ParseSocketControlMessage(control[:controlBytes]); len(messages) == 1 {
			descriptors, _ := unix.ParseUnixRights(&messages[0])
			for _, fd := range descriptors {
				files = append(files, os.NewFile(uintptr(fd), "held"))
			}
		}
		var s mount.Spec
		if err = json.Unmarshal(text[:n], &s); err != nil || len(files) != 2 {
			for _, f := range files {
				_ = f.Close()
			}
			return errors.Join(errors.New("it has sent no mount"), err)
		}
		h.add(&mount.Held{Spec: s, Device: files[0], Notes: files[1]})
	}
}
