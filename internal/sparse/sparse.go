// Package sparse finds the data and the holes of a file, local or in FlatDFS, with Seek.
package sparse

import (
	"errors"
	"io"
	"syscall"
)

// Range is the bytes from Start up to End.
type Range struct{ Start, End int64 }

// NextData returns the first range of data from offset on, or io.EOF if at most a hole is left.
// It leaves f at the start of that range.
func NextData(f io.Seeker, offset int64) (r Range, err error) {
	if r.Start, err = f.Seek(offset, SeekData); err == nil {
		r.End, err = f.Seek(r.Start, SeekHole)
	}
	if err == nil {
		_, err = f.Seek(r.Start, io.SeekStart)
	}
	if errors.Is(err, syscall.ENXIO) {
		err = io.EOF
	}
	return r, err
}

// HasHoles reports whether f, whose length is size, has a hole that Seek can find. It moves the offset of f.
func HasHoles(f io.Seeker, size int64) bool {
	hole, err := f.Seek(0, SeekHole)
	if err != nil || hole >= size {
		return false
	}
	// Some of the kernel's virtual files answer every Seek with 0, which looks like a hole at offset 0. With
	// a real hole, the first data is either absent or a range that is not empty.
	r, err := NextData(f, 0)
	return errors.Is(err, io.EOF) || err == nil && r.End > r.Start
}
