package chunkserver

import "golang.org/x/sys/unix"

// prefaulted has the kernel map all pages at once, which costs less than a fault for each.
func prefaulted(size int) []byte {
	b := make([]byte, size)
	_ = unix.Madvise(b, unix.MADV_POPULATE_WRITE) // older kernels fault them in later
	return b
}
