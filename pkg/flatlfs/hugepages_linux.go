package flatlfs

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// hugePages returns memory that is never freed, or nil.
func hugePages(size int) []byte {
	const huge = 2 << 20
	b, err := unix.Mmap(-1, 0, size+2*huge, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return nil
	}
	_ = unix.Madvise(b, unix.MADV_HUGEPAGE) // without them, a transfer takes two or three I/Os
	return b[huge-int(uintptr(unsafe.Pointer(&b[0]))%huge):][:size]
}
