package flatlfs

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"unsafe"
)

const sectorSize = 512

// image is the contents of a device. Pages are never changed, so images share them; nil is zeros.
type image []*[pageSize]byte

type pageWrite struct {
	at   pageNo
	page *[pageSize]byte
}

type ioKind int

const (
	ioRead ioKind = iota
	ioWrite
	ioFlush
	ioDiscard
)

// simDevice keeps flushed and unflushed bytes apart.
type simDevice struct {
	mu      sync.Mutex
	durable image
	visible image
	pending []pageWrite
	counts  [4]int

	// fault may fail an I/O before it happens. after is called after each change. Both run with mu held.
	fault func(kind ioKind, at pageNo, pages int) error
	after func()
	// beforeFlush runs once, without mu.
	beforeFlush atomic.Pointer[func()]
}

func newSimDevice(size int64) *simDevice { return simDeviceOf(make(image, size/pageSize)) }

func simDeviceOf(img image) *simDevice { return &simDevice{durable: img, visible: slices.Clone(img)} }

func (s *simDevice) begin(kind ioKind, p []byte, offset, length int64) error {
	if offset%pageSize != 0 || length%pageSize != 0 || uintptr(unsafe.Pointer(unsafe.SliceData(p)))%pageSize != 0 ||
		offset < 0 || offset+length > int64(len(s.visible))*pageSize {
		panic(fmt.Sprintf("an I/O of %d bytes at %d is misaligned or past the end", length, offset))
	}
	s.counts[kind]++
	if s.fault == nil {
		return nil
	}
	return s.fault(kind, pageNo(offset/pageSize), int(length/pageSize))
}

func (s *simDevice) changed() {
	if s.after != nil {
		s.after()
	}
}

func (s *simDevice) ReadAt(p []byte, offset int64) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.begin(ioRead, p, offset, int64(len(p))); err != nil {
		return 0, err
	}
	for i := 0; i < len(p); i += pageSize {
		if page := s.visible[(offset+int64(i))/pageSize]; page != nil {
			copy(p[i:], page[:])
		} else {
			clear(p[i:][:pageSize])
		}
	}
	return len(p), nil
}

func (s *simDevice) put(at pageNo, page *[pageSize]byte) {
	s.visible[at], s.pending = page, append(s.pending, pageWrite{at, page})
}

// WriteAt still writes the first half of p when it fails.
func (s *simDevice) WriteAt(p []byte, offset int64) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	err := s.begin(ioWrite, p, offset, int64(len(p)))
	if err != nil {
		p = p[:len(p)/pageSize/2*pageSize]
	}
	for i := 0; i < len(p); i += pageSize {
		s.put(pageNo((offset+int64(i))/pageSize), new([pageSize]byte(p[i:])))
	}
	s.changed()
	return len(p), err
}

func (s *simDevice) Discard(offset, length int64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.begin(ioDiscard, nil, offset, length); err != nil {
		return err
	}
	for at := offset / pageSize; at < (offset+length)/pageSize; at++ {
		s.put(pageNo(at), nil)
	}
	s.changed()
	return nil
}

// Flush loses the pending writes when it fails, and a later Flush succeeds, as on Linux.
func (s *simDevice) Flush() error {
	if hook := s.beforeFlush.Swap(nil); hook != nil {
		(*hook)()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	err := s.begin(ioFlush, nil, 0, 0)
	for _, w := range s.pending {
		if err == nil {
			s.durable[w.at] = w.page
		} else {
			s.visible[w.at] = s.durable[w.at]
		}
	}
	s.pending = nil
	s.changed()
	return err
}

func (s *simDevice) Size() (int64, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return int64(len(s.visible)) * pageSize, nil
}

func (s *simDevice) Close() error { return nil }

func (s *simDevice) enlarge(bytes int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	more := make(image, bytes/pageSize)
	s.durable, s.visible = append(s.durable, more...), append(s.visible, more...)
}

func (s *simDevice) with(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
}

// flushed returns the image after a power cut that drops all unflushed writes, and tears nothing.
func (s *simDevice) flushed() (img image) {
	s.with(func() { img = slices.Clone(s.durable) })
	return img
}

// cut returns what a power cut might leave now: unflushed pages are dropped, reordered or torn, and a sector
// that was being written may hold garbage. The caller must hold mu.
func (s *simDevice) cut(r *rand.Rand) image {
	img, writes := slices.Clone(s.durable), slices.Clone(s.pending)
	r.Shuffle(len(writes), func(i, j int) { writes[i], writes[j] = writes[j], writes[i] })
	keep, tear := []float64{0, 0.5, 0.9, 0.99, 1}[r.IntN(5)], []float64{0, 0.02, 0.5}[r.IntN(3)]
	for _, w := range writes {
		switch {
		case r.Float64() >= keep:
		case w.page == nil || r.Float64() >= tear:
			img[w.at] = w.page
		default:
			var torn [pageSize]byte
			if img[w.at] != nil {
				torn = *img[w.at]
			}
			for at := 0; at < pageSize; at += sectorSize {
				if r.IntN(2) == 0 {
					copy(torn[at:at+sectorSize], w.page[at:])
				}
			}
			// Garbage in the very first write leaves a device that is rightly refused, with nothing on it.
			if r.IntN(4) == 0 && s.durable[0] != nil {
				copy(torn[r.IntN(pageSize/sectorSize)*sectorSize:][:sectorSize], noise[r.IntN(1000):])
			}
			img[w.at] = &torn
		}
	}
	return img
}

var noise = func() []byte {
	b := make([]byte, 2*MaxBlockSize)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return b
}()

// contentOf gives each block bytes of its own.
func contentOf(id BlockID, length int) []byte { return noise[id*7919%MaxBlockSize:][:length] }
