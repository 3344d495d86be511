package chunkserver

import "golang.org/x/sys/unix"

// prefaulted allocates a buffer and has the kernel map all its pages at once, which is cheaper than a page fault for
// each.
func prefaulted(size int) []byte {
	b := make([]byte, size)
	_ = unix.Madvise(b, unix.MADV_POPULATE_WRITE) // older kernels fault them in later
	return b
}
