package mount

import (
	"encoding/binary"
	"errors"
	"maps"
	"os"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// From Linux's fuse.h.
const (
	opRead, opGetXattr, opListXattr, opReadDir, opSetLkw, opIoctl, opReadDirPlus = 15, 22, 23, 28, 33, 39, 44

	opInterrupt = 36

	inHeaderBytes = 40
	// resentBit is set in the number of a request that the kernel sends again.
	resentBit requestID = 1 << 63
	// smallBytes holds any request or reply that carries no file contents, listing or extended attribute.
	smallBytes = 8 << 10
)

// requestID is the kernel's number for a request.
type requestID uint64

// request is one from the kernel, as it was read.
type request []byte

func (r request) word(at int) uint32 { return binary.NativeEndian.Uint32(r[at:]) }
func (r request) opcode() uint32     { return r.word(4) }
func (r request) id() requestID      { return requestID(binary.NativeEndian.Uint64(r[8:])) }

// replyBytes is the most that a reply can take, beyond smallBytes.
func (r request) replyBytes() uint32 {
	switch r.opcode() {
	case opRead, opReadDir, opReadDirPlus:
		return r.word(inHeaderBytes + 16)
	case opGetXattr, opListXattr:
		return r.word(inHeaderBytes)
	case opIoctl:
		return r.word(inHeaderBytes + 28)
	default:
		return 0
	}
}

// offers is for the first request of a connection, and tells whether the kernel has a capability above bit 31.
func (r request) offers(capability uint64) bool {
	const flags2 = inHeaderBytes + 16
	return len(r) >= flags2+4 && uint64(r.word(flags2))<<32&capability != 0
}

var (
	smallBuffers = sync.Pool{New: func() any { return new([smallBytes]byte) }}
	largeBuffers = sync.Pool{New: func() any { return new([maxRequestBytes + smallBytes]byte) }}
)

// pump passes the requests of a held mount to go-fuse. Its own server cannot start in the middle of a
// connection, and cannot stop without dropping the requests that it has just read.
type pump struct {
	protocol *fuse.ProtocolServer
	// device takes the replies. source is a second descriptor of it, which pause points elsewhere.
	device, source int
	ended          func()
	maxReaders     int

	// replying is held to share for each reply, so that a handover knows which have been given.
	replying      sync.RWMutex
	mu            sync.Mutex
	readers, busy int
	paused        bool
	// lockWaits are those of the busy requests that may wait for ever.
	lockWaits map[requestID]request
}

func newPump(protocol *fuse.ProtocolServer, device int, ended func()) (*pump, error) {
	source, err := unix.FcntlInt(uintptr(device), unix.F_DUPFD_CLOEXEC, 0)
	return &pump{
		protocol: protocol, device: device, source: source, ended: sync.OnceFunc(ended),
		maxReaders: min(max(runtime.GOMAXPROCS(0), 2), 16), lockWaits: map[requestID]request{},
	}, err
}

// isPassing reports whether a read may just be repeated. ENOENT is for a request that was withdrawn.
func isPassing(err error) bool { return errors.Is(err, unix.EINTR) || errors.Is(err, unix.ENOENT) }

func readRequest(device int, to []byte) (request, error) {
	for {
		if n, err := unix.Read(device, to); !isPassing(err) {
			return to[:max(n, 0)], err
		}
	}
}

// loop answers each request itself, which saves a hand-off, and starts another loop if none is left to read.
func (p *pump) loop() {
	for p.mayRead() {
		large := largeBuffers.Get().(*[maxRequestBytes + smallBytes]byte)
		r, err := readRequest(p.source, large[:])
		if len(r) <= smallBytes { // many of these may have to wait
			r = slices.Clone(r)
			largeBuffers.Put(large)
		}
		p.mu.Lock()
		if p.readers--; len(r) > 0 {
			p.accept(r)
		}
		if p.readers == 0 && len(r) > 0 {
			go p.loop()
		}
		p.mu.Unlock()
		if err != nil {
			p.ended()
			return
		}
		if len(r) > 0 {
			p.answer(r)
		}
		if len(r) > smallBytes {
			largeBuffers.Put(large)
		}
	}
}

func (p *pump) mayRead() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.paused || p.readers >= p.maxReaders {
		return false
	}
	p.readers++
	return true
}

// accept needs the lock.
func (p *pump) accept(r request) {
	switch p.busy++; r.opcode() {
	case opSetLkw:
		p.lockWaits[r.id()] = r
	case opInterrupt: // the kernel would not tell the next process, so this one must answer
		delete(p.lockWaits, requestID(binary.NativeEndian.Uint64(r[inHeaderBytes:])))
	}
}

func (p *pump) answer(r request) {
	var reply []byte
	if r.replyBytes() <= smallBytes/2 {
		small := smallBuffers.Get().(*[smallBytes]byte)
		defer smallBuffers.Put(small)
		reply = small[:]
	} else {
		large := largeBuffers.Get().(*[maxRequestBytes + smallBytes]byte)
		defer largeBuffers.Put(large)
		reply = large[:]
	}
	n, status := p.protocol.HandleRequest([][]byte{r}, [][]byte{reply})
	if !status.Ok() { // go-fuse has logged why
		reply = binary.NativeEndian.AppendUint32(reply[:0], outHeaderBytes)
		reply = binary.NativeEndian.AppendUint32(reply, uint32(-status))
		n = len(binary.NativeEndian.AppendUint64(reply, uint64(r.id())))
	}
	p.replying.RLock()
	defer p.replying.RUnlock()
	if n > 0 {
		_, _ = unix.Write(p.device, reply[:n]) // it fails if the request or the connection has gone
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.busy--
	delete(p.lockWaits, r.id())
}

// start reads requests, at first or after a pause. It also answers those that an earlier process has left.
func (p *pump) start(left []request) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, r := range left {
		p.accept(r)
		go p.answer(r)
	}
	p.paused = false
	go p.loop()
	return unix.Dup3(p.device, p.source, unix.O_CLOEXEC)
}

// pause returns once no thread reads requests. A signal has the kernel begin a read anew, now from /dev/null.
func (p *pump) pause() error {
	null, err := unix.Open(os.DevNull, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(null)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.paused = true
	for err = unix.Dup3(null, p.source, unix.O_CLOEXEC); err == nil && p.readers > 0; p.mu.Lock() {
		p.mu.Unlock()
		var threads []os.DirEntry
		threads, err = os.ReadDir("/proc/self/task")
		for _, thread := range threads {
			id, _ := strconv.Atoi(thread.Name())
			_ = unix.Tgkill(os.Getpid(), id, unix.SIGURG) // to Go, this signal is routine
		}
		time.Sleep(time.Millisecond)
	}
	return err
}

// leftOver returns the requests that wait for locks, and whether all others have been answered.
func (p *pump) leftOver() (_ []request, quiet bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Collect(maps.Values(p.lockWaits)), p.busy == len(p.lockWaits)
}
