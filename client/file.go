package client

import (
	"errors"
	"io"
	"io/fs"
	"path"
	"sync"

	"github.com/flatdfs/flatdfs/internal/fileio"
)

// File is an open file or directory. It is safe for concurrent use, and uses
// bounded memory whatever the file's size.
//
// Its writes are its own until Sync or Close commits them, all in one step, so
// check the error of Close. If its context ends first, or Abort is called, they
// are dropped. After a failed write or commit it can only be closed.
type File struct {
	client *Client
	name   string
	file   *fileio.File

	mu      sync.Mutex
	listing listing // of a directory
}

// Name returns the name that the file was opened with.
func (f *File) Name() string { return f.name }

// Stat describes the version that was opened, with this File's own changes. The result is an *Info.
// Its StoredBytes is as of the last commit.
func (f *File) Stat() (fs.FileInfo, error) {
	info, err := f.stat()
	return asFileInfo(info, pathError("stat", f.name, err))
}

func (f *File) stat() (*Info, error) {
	entry, writable, err := f.file.Stat()
	return &Info{path: f.name, name: path.Base(f.name), entry: entry, provisional: writable}, err
}

// Version returns the version that was opened or last committed, also after Close.
func (f *File) Version() Version { return Version(f.file.Version()) }

// Seek sets the offset of the next Read or Write.
//
// As for a local file, whence may also be SEEK_DATA or SEEK_HOLE of package
// unix (3 and 4 on Windows). They find the next data or hole from offset on, and
// fail with syscall.ENXIO if the file ends first. The end counts as a hole. A hole
// of less than 1 MiB may count as data, and so does all of a file that is
// write-only or has changes that are not committed.
func (f *File) Seek(offset int64, whence int) (int64, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	offset, err := f.file.Seek(offset, whence)
	if err == nil {
		f.listing = listing{}
	}
	return offset, pathError("seek", f.name, err)
}

// Read reads from the offset. Holes read as zeros.
func (f *File) Read(p []byte) (n int, err error) {
	n, err = f.file.Read(p)
	return n, pathError("read", f.name, err)
}

// ReadAt reads len(p) bytes from offset, or returns why it read fewer. Concurrent calls run in parallel.
func (f *File) ReadAt(p []byte, offset int64) (n int, err error) {
	n, err = f.file.ReadAt(p, offset)
	return n, pathError("read", f.name, err)
}

// WriteTo writes the rest of the file to w. [io.Copy] uses it.
func (f *File) WriteTo(w io.Writer) (total int64, err error) {
	for {
		next, err := f.file.Next()
		if errors.Is(err, io.EOF) {
			return total, nil
		}
		if err != nil {
			return total, pathError("read", f.name, err)
		}
		n, err := w.Write(next)
		if total += int64(n); err != nil {
			return total, err
		}
	}
}

// ReadDir reads the next n entries of a directory, or with n <= 0 all the rest, as [fs.ReadDirFile] says.
func (f *File) ReadDir(n int) (entries []fs.DirEntry, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err = f.file.Err(); err == nil {
		f.listing.dir, err = f.stat()
	}
	for err == nil && (n <= 0 || len(entries) < n) {
		var entry *Info
		if entry, err = f.listing.next(f.file.Context(), f.client); err == nil {
			entries = append(entries, entry)
		}
	}
	if errors.Is(err, io.EOF) && (n <= 0 || len(entries) > 0) {
		err = nil
	}
	return entries, pathError("readdir", f.name, err)
}

// Write writes at the offset, or with O_APPEND at the end.
func (f *File) Write(p []byte) (int, error) {
	n, err := f.file.Write(p)
	return n, pathError("write", f.name, err)
}

// WriteString is Write for a string.
func (f *File) WriteString(s string) (int, error) { return f.Write([]byte(s)) }

// WriteAt writes at offset. What it skips past the end becomes a hole, which takes no space.
func (f *File) WriteAt(p []byte, offset int64) (int, error) {
	n, err := f.file.WriteAt(p, offset)
	return n, pathError("write", f.name, err)
}

// Truncate sets the size. Bytes that it cuts off never come back. With O_APPEND, it first commits what was appended.
func (f *File) Truncate(size int64) error {
	return pathError("truncate", f.name, f.file.Truncate(size))
}

// PunchHole makes a range read as zeros, as fallocate does with FALLOC_FL_PUNCH_HOLE. The size stays.
// It frees the space of the extents, of up to 1 MiB each, that lie wholly inside the range.
func (f *File) PunchHole(offset, length int64) error {
	return pathError("punch", f.name, f.file.PunchHole(offset, length))
}

// Pin keeps the file until it is closed, even if it is removed or another is renamed over it. It can then still
// be read, written and synced, as an open local file can. Without Pin, a removed file can only be read, and only
// for the grace period. A file that has never been committed is committed first.
//
// The pin ends early if the client loses its session, after a minute without contact.
func (f *File) Pin() error { return pathError("pin", f.name, f.file.Pin()) }

// Sync commits the changes so far: they become durable and visible together.
func (f *File) Sync() error { return pathError("sync", f.name, f.file.Sync()) }

// Close commits like Sync, and releases the file.
func (f *File) Close() error {
	f.mu.Lock() // waits for a ReadDir
	defer f.mu.Unlock()
	return pathError("close", f.name, f.file.Close())
}

// Abort closes the file and drops what is not committed. After Close it does
// nothing, so it can be deferred.
func (f *File) Abort() { f.file.Abort() }
