// Package buffer pools byte slices that are aligned for direct I/O.
package buffer

import (
	"math/bits"
	"sync"
	"unsafe"
)

const (
	alignment = 4096
	classes   = 11 // 4 KiB to 4 MiB
)

var pools [classes]sync.Pool

// capacity is a power of two, plus room in the larger classes for the headers
// and checksums that go with a payload of exactly that size.
func capacity(class int) int {
	size := alignment << class
	if size >= 64<<10 {
		size += 2 * alignment
	}
	return size
}

func classOf(size int) int {
	class := bits.Len(uint(max(size-1, 0) / alignment))
	if class > 0 && size <= capacity(class-1) {
		return class - 1
	}
	return class
}

// Aligned returns size zero bytes that do not come from the pool.
func Aligned(size int) []byte {
	// The allocator aligns most such sizes by itself, with nothing wasted.
	b := make([]byte, size)
	if misalignment(b) == 0 {
		return b
	}
	b = make([]byte, size+alignment)
	skip := (alignment - misalignment(b)) % alignment
	return b[skip : skip+size : skip+size]
}

func misalignment(b []byte) int {
	return int(uintptr(unsafe.Pointer(unsafe.SliceData(b))) % alignment)
}

// Get returns size bytes with arbitrary contents.
func Get(size int) *[]byte {
	class := classOf(size)
	if class >= classes {
		return new(Aligned(size))
	}
	b, ok := pools[class].Get().(*[]byte)
	if !ok {
		b = new(Aligned(capacity(class)))
	}
	*b = (*b)[:size]
	return b
}

// Put takes back what Get returned. Nothing may refer to it afterwards.
func Put(b *[]byte) {
	if class := classOf(cap(*b)); class < classes && cap(*b) == capacity(class) && misalignment(*b) == 0 {
		pools[class].Put(b)
	}
}
