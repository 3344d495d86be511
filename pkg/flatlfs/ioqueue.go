package flatlfs

// queueDepth bounds the asynchronous I/Os under way on one device.
const queueDepth = 256

type ioRequest struct {
	write  bool
	buf    []byte
	offset int64
	done   func(error)
}

// ioQueue runs reads and writes without making the caller wait for them.
type ioQueue interface {
	// submit waits only while queueDepth requests are under way.
	submit(ioRequest)
	mode() string
	// close must follow the end of the last request.
	close()
}

// newQueue uses the kernel's queue where there is one. A container's seccomp
// profile may forbid it, and it is of no use without direct I/O.
func newQueue(dev Device) ioQueue {
	if f, ok := dev.(file); ok {
		if q, err := newKernelQueue(f); err == nil {
			return q
		}
	}
	return threadQueue{dev, make(chan struct{}, queueDepth/4)}
}

// threadQueue makes a blocking call for each request, on a goroutine of its own.
type threadQueue struct {
	dev   Device
	turns chan struct{}
}

func (q threadQueue) mode() string { return "threads" }
func (q threadQueue) close()       {}

func (q threadQueue) submit(r ioRequest) {
	q.turns <- struct{}{}
	go func() {
		err := r.runBlocking(q.dev)
		<-q.turns
		r.done(err)
	}()
}

func (r ioRequest) runBlocking(dev Device) (err error) {
	if r.write {
		_, err = dev.WriteAt(r.buf, r.offset)
	} else {
		_, err = dev.ReadAt(r.buf, r.offset)
	}
	return err
}
