package etcdserver

import (
	"errors"
	"os"
	"syscall"
)

func isNoSpace(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)
}

// reserve allocates the first want bytes of a file without changing its size, as far as that leaves
// keepFree bytes to others. It returns how many bytes of the file can now be written. Where the
// file system cannot allocate ahead, that holds only until somebody else takes the space.
func reserve(path string, want, keepFree int64) (held int64) {
	info, err := os.Stat(path)
	if err != nil {
		return 0
	}
	if held = allocatedBytes(info); held >= want {
		return held
	}
	more := min(want-held, freeBytes(path)-keepFree)
	if more <= 0 {
		return held
	}
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return held
	}
	defer f.Close()
	// XFS needs free space for the whole range, even for parts that are already allocated, so start near the
	// end of those. Start 1 MiB early, because held also counts the blocks of the file's extent tree.
	from := max(held-1<<20, 0)
	if err := allocate(f, from, held+more-from); err != nil && !errors.Is(err, errors.ErrUnsupported) {
		return held
	}
	return held + more
}
