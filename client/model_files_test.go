//go:build linux

package client_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"syscall"

	"github.com/flatdfs/flatdfs/client"
)

func (m *model) write() {
	name, data := m.likelyPath(), randomBytes(m.rand.Uint64(), m.size())
	m.step = fmt.Sprintf("write %d bytes to %q", len(data), name)
	f, err := m.openLocal(name, os.O_WRONLY|os.O_CREATE|os.O_TRUNC)
	if m.agree(err, m.WriteFile(m.ctx, name, data)) {
		_, err = f.Write(data)
		must(m.t, errors.Join(err, f.Close()))
	}
}

func (m *model) writeUnlinking() { m.replace(m.likelyPath()) }

// replace gives a name to a new file.
func (m *model) replace(name string) {
	data, local := randomBytes(m.rand.Uint64(), m.size()), m.scratch+"/new"
	m.step += fmt.Sprintf(" replace %q with %d bytes", name, len(data))
	must(m.t, errors.Join(os.WriteFile(local, data, 0o600), os.Chmod(local, 0o644)))
	m.agree(m.moveIn(local, name), m.WriteFile(m.ctx, name, data, client.Unlinking()))
}

func (m *model) read() {
	name := m.path()
	m.step = fmt.Sprintf("read %q", name)
	want, wantErr := []byte(nil), error(syscall.EINVAL)
	if !m.leadsToSpecial(name) {
		want, wantErr = readLocal(m.local(name))
	}
	got, err := m.ReadFile(m.ctx, name)
	if m.agree(wantErr, err) {
		m.same("data", bytes.Equal(got, want))
	}
}

type file interface {
	io.ReadWriteSeeker
	io.ReaderAt
	io.WriterAt
	Stat() (fs.FileInfo, error)
	Truncate(int64) error
	PunchHole(offset, length int64) error
	Sync() error
}

// openFile is one file, open on both sides.
type openFile struct {
	*model
	flag   int
	local  localFile
	remote *client.File
}

// open returns nil if both sides refuse.
func (m *model) open(name string, flag int) *openFile {
	m.step = fmt.Sprintf("open %q with %#o", name, flag)
	local, wantErr := m.openLocal(name, flag)
	remote, err := m.OpenFile(m.ctx, name, flag, 0o644)
	if !m.agree(wantErr, err) {
		return nil
	}
	return &openFile{m, flag, localFile{local}, remote}
}

func (m *model) openFlag() int {
	return pick(m.rand, 0, 0, os.O_APPEND) |
		pick(m.rand, 0, os.O_CREATE, os.O_CREATE, os.O_CREATE|os.O_EXCL, os.O_CREATE|os.O_TRUNC, os.O_TRUNC)
}

func (f *openFile) close() { f.agree(f.local.Close(), f.remote.Close()) }

// finish closes a file that still has its name, and checks what was committed.
func (f *openFile) finish(name string) {
	if f.rand.IntN(2) == 0 {
		f.do("sync", 0, 0)
		own := get(f.remote.Stat())(f.t).(*client.Info)
		f.same("count of stored bytes", own.StoredBytes() == get(f.Stat(f.ctx, name))(f.t).StoredBytes())
	}
	f.close()
	f.compareFile(name)
}

func (f *openFile) length() int64 { return get(f.local.Stat())(f.t).Size() }

func (m *model) edit() {
	name := m.likelyPath()
	if f := m.open(name, pick(m.rand, os.O_RDWR, os.O_WRONLY)|m.openFlag()); f != nil {
		f.doSome(12)
		f.finish(name)
	}
}

// editLarge mixes holes and truncations with so many writes that some of those are in a draft.
func (m *model) editLarge() {
	const name, extents = "large", 14
	f := m.open(name, os.O_RDWR|os.O_CREATE)
	offset := func() int64 { return m.rand.Int64N(extents)*mib + pick(m.rand, 0, 0, 1, mib-1, m.rand.Int64N(mib)) }
	for range 2 {
		f.do("writeAt", 10*mib, offset()/3)
		for range 6 {
			kind := pick(m.rand, "punch", "punch", "punch", "writeAt", "truncate", "readAt")
			f.do(kind, 1+int(offset()/3), offset())
		}
		f.do(pick(m.rand, "sync", "stat"), 0, 0)
	}
	f.finish(name)
	m.removeOne(name)
}

// pin takes the name from a file that is open, and goes on using the file.
func (m *model) pin() {
	name := m.likelyPath()
	f := m.open(name, os.O_RDWR|m.openFlag())
	if f == nil {
		return
	}
	f.doSome(3)
	m.step += ", pin"
	m.agree(nil, f.remote.Pin())
	f.doSome(3)
	switch m.rand.IntN(4) {
	case 0:
		m.replace(name)
	case 1:
		top, _, _ := strings.Cut(name, "/")
		m.removeAll(top)
	default:
		m.removeOne(name)
	}
	f.doSome(6)
	f.do("sync", 0, 0)
	f.do("stat", 0, 0)
	f.do("readAt", int(f.length())+1, 0)
	f.close()
}

func (f *openFile) doSome(limit int) {
	for range f.rand.IntN(limit) {
		kind := pick(f.rand, "write", "write", "writeAt", "writeAt", "read", "readAt",
			"seek", "truncate", "punch", "punch", "sync", "stat")
		if (kind == "writeAt" || kind == "punch") && f.flag&os.O_APPEND != 0 {
			kind = "write"
		}
		at := int64(f.size())
		if kind == "punch" && f.rand.IntN(4) > 0 {
			at %= f.length() + 1
		}
		f.do(kind, max(f.size(), 1), at)
	}
}

// do makes one call on both sides.
func (f *openFile) do(kind string, n int, at int64) {
	if kind == "punch" && !f.can.holes {
		return
	}
	f.step += fmt.Sprintf(", %s(%d at %d)", kind, n, at)
	op := fileOp(kind, n, at, f.rand.Uint64(), pick(f.rand, io.SeekStart, io.SeekCurrent, io.SeekEnd))
	want, wantErr := op(f.local)
	got, err := op(f.remote)
	f.agree(wantErr, err)
	f.same("result", bytes.Equal(got, want))
	if kind == "punch" && at >= f.length() {
		// Versions of Linux differ in whether a hole past the end moves the times. This moves them in all.
		must(f.t, f.local.Truncate(f.length()))
	}
}

func fileOp(kind string, n int, at int64, seed uint64, whence int) func(file) ([]byte, error) {
	return func(f file) (out []byte, err error) {
		done := 0
		switch kind {
		case "write":
			_, err = f.Write(randomBytes(seed, n))
		case "writeAt":
			_, err = f.WriteAt(randomBytes(seed, n), at)
		case "read":
			out = bytes.Repeat([]byte{1}, n)
			done, err = f.Read(out)
		case "readAt":
			out = bytes.Repeat([]byte{1}, n)
			done, err = f.ReadAt(out, at)
		case "seek":
			offset, err := f.Seek(at-int64(n)/2, whence)
			return fmt.Append(nil, offset), err
		case "truncate":
			err = f.Truncate(at)
		case "punch":
			err = f.PunchHole(at, int64(n))
		case "stat":
			info, err := f.Stat()
			if err != nil {
				return nil, err
			}
			return []byte(describe(info)), nil
		case "sync":
			err = f.Sync()
		}
		return out[:done], err
	}
}
