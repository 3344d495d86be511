//go:build amd64 || arm64

package flatlfs

import (
	"errors"
	"os"
	"runtime"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

// aioQueue is Linux's native asynchronous I/O. It is chosen over io_uring
// because the default seccomp profiles of containers allow it.
//
// One goroutine submits all that is waiting with one system call. Another
// sleeps on an eventfd in Go's poller, so no thread is tied up by a read.
type aioQueue struct {
	file     file
	context  uintptr
	signal   *os.File
	signalFD uint32

	free     chan uint64 // numbers of unused requests
	waiting  chan uint64
	requests [queueDepth]ioRequest // also keeps the buffers alive for the kernel
	controls [queueDepth]iocb
	// mu shows the race detector that a submission happens before its completion. The kernel guarantees that,
	// but the detector cannot see it.
	mu    sync.Mutex
	loops sync.WaitGroup
}

// iocb and ioEvent are those of linux/aio_abi.h, little-endian.
type iocb struct {
	data         uint64
	_, _         uint32
	opcode, _    uint16
	fd           uint32
	buf, bytes   uint64
	offset       int64
	_            uint64
	flags, resFD uint32
}

type ioEvent struct {
	data, _   uint64
	result, _ int64
}

const (
	iocbRead      = 0
	iocbWrite     = 1
	iocbFlagResFD = 1
)

func newKernelQueue(f file) (ioQueue, error) {
	if !f.isDirect() {
		return nil, errors.ErrUnsupported
	}
	q := &aioQueue{file: f, free: make(chan uint64, queueDepth), waiting: make(chan uint64, queueDepth)}
	if _, _, errno := unix.Syscall(unix.SYS_IO_SETUP, queueDepth, uintptr(unsafe.Pointer(&q.context)), 0); errno != 0 {
		return nil, errno
	}
	_, err := q.poll(make([]ioEvent, 1)) // seccomp may allow io_setup but not io_getevents
	fd := 0
	if err == nil {
		fd, err = unix.Eventfd(0, unix.EFD_NONBLOCK|unix.EFD_CLOEXEC)
	}
	if err != nil {
		q.destroy()
		return nil, err
	}
	q.signal, q.signalFD = os.NewFile(uintptr(fd), "aio"), uint32(fd)
	for n := range uint64(queueDepth) {
		q.free <- n
	}
	q.loops.Go(q.submitLoop)
	q.loops.Go(q.completeLoop)
	return q, nil
}

func (q *aioQueue) mode() string { return "aio" }

func (q *aioQueue) close() {
	close(q.waiting)
	_ = q.signal.Close()
	q.loops.Wait()
	q.destroy()
}

func (q *aioQueue) destroy() { _, _, _ = unix.Syscall(unix.SYS_IO_DESTROY, q.context, 0, 0) }

func (q *aioQueue) submit(r ioRequest) {
	n := <-q.free
	c := iocb{
		data: n, opcode: iocbRead, fd: uint32(q.file.Fd()), offset: r.offset, flags: iocbFlagResFD, resFD: q.signalFD,
		buf: uint64(uintptr(unsafe.Pointer(unsafe.SliceData(r.buf)))), bytes: uint64(len(r.buf)),
	}
	if r.write {
		c.opcode = iocbWrite
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	q.requests[n], q.controls[n] = r, c
	q.waiting <- n // never blocks: it has room for every request
}

func (q *aioQueue) submitLoop() {
	batch := make([]*iocb, 0, queueDepth)
	for first := range q.waiting {
		runtime.Gosched() // let the caller add more requests to this batch
		batch = append(batch[:0], &q.controls[first])
		for len(q.waiting) > 0 {
			batch = append(batch, &q.controls[<-q.waiting])
		}
		for rest := batch; len(rest) > 0; {
			count := uintptr(len(rest))
			n, _, errno := unix.Syscall(unix.SYS_IO_SUBMIT, q.context, count, uintptr(unsafe.Pointer(&rest[0])))
			if errno != 0 {
				// The kernel refused the first request. Run it as a blocking call, which either works or says why.
				r := q.take(rest[0].data)
				r.done(r.runBlocking(q.file))
				n = 1
			}
			rest = rest[n:]
		}
	}
}

func (q *aioQueue) take(n uint64) ioRequest {
	q.mu.Lock()
	r := q.requests[n]
	q.requests[n] = ioRequest{}
	q.mu.Unlock()
	q.free <- n
	return r
}

// poll returns the requests that have ended, without waiting.
func (q *aioQueue) poll(events []ioEvent) ([]ioEvent, error) {
	for {
		var now unix.Timespec
		n, _, errno := unix.Syscall6(unix.SYS_IO_GETEVENTS, q.context, 0, uintptr(len(events)),
			uintptr(unsafe.Pointer(&events[0])), uintptr(unsafe.Pointer(&now)), 0)
		if errno == 0 {
			return events[:n], nil
		}
		if errno != unix.EINTR {
			return nil, errno
		}
	}
}

func (q *aioQueue) completeLoop() {
	events := make([]ioEvent, queueDepth)
	for count := make([]byte, 8); ; {
		if _, err := q.signal.Read(count); err != nil {
			return
		}
		ended, _ := q.poll(events) // it worked when the queue was made, and nothing else can fail
		for _, e := range ended {
			switch r := q.take(e.data); {
			case e.result < 0:
				r.done(&os.PathError{Op: "aio", Path: q.file.Name(), Err: unix.Errno(-e.result)})
			case int(e.result) < len(r.buf): // a short transfer; repeat it blocking to learn the cause
				r.done(r.runBlocking(q.file))
			default:
				r.done(nil)
			}
		}
	}
}
