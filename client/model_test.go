//go:build linux

package client_test

import (
	"bytes"
	"cmp"
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/flatdfs/flatdfs/internal/checksum"
	"github.com/flatdfs/flatdfs/pkg/localcluster"
)

var (
	modelSeed  = flag.Uint64("model.seed", 1, "first seed of the model test")
	modelSeeds = flag.Uint64("model.seeds", 2, "how many seeds the model test runs")
	modelSteps = flag.Int("model.steps", 2000, "operations for each seed")
)

// model runs every operation through the SDK and on a local folder.
type model struct {
	*env
	root string
	rand *rand.Rand
	step string
}

func TestAgreesWithLocalFolder(t *testing.T) {
	t.Parallel()
	for seed := *modelSeed; seed < *modelSeed+*modelSeeds; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			m := &model{
				env:  start(t, localcluster.Config{Replicas: 1 + int(seed%2)}),
				root: t.TempDir(),
				rand: rand.New(rand.NewPCG(seed, 0)),
			}
			ops := []func(){
				m.write, m.write, m.read, m.edit, m.edit, m.mkdir,
				m.remove, m.rename, m.rename, m.symlink, m.stat, m.setAttr,
			}
			for i := 1; i <= *modelSteps && (i <= 500 || !testing.Short()); i++ {
				ops[m.rand.IntN(len(ops))]()
				if i%500 == 0 {
					m.restart()
				}
				if i%100 == 0 {
					m.compareTrees()
				}
			}
		})
	}
}

func pick[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

func (m *model) plainPath() string {
	names := make([]string, pick(m.rand, 1, 1, 1, 2, 2, 3))
	for i := range names {
		names[i] = pick(m.rand, "a", "b", "c", "d é")
	}
	return strings.Join(names, "/")
}

// path never leaves the root, since links only point downwards.
func (m *model) path() string {
	if m.rand.IntN(6) > 0 {
		return m.plainPath()
	}
	return m.plainPath() + pick(m.rand, "/", "/.", "/..", "/../a", "//b", "/./c", "/"+strings.Repeat("n", 256))
}

func (m *model) local(name string) string { return m.root + "/" + name }

func (m *model) size() int {
	switch near := m.rand.IntN(3) - 1; m.rand.IntN(40) {
	case 0:
		return 9*mib + m.rand.IntN(3*mib) // enough to need a draft
	case 1, 2:
		return pick(m.rand, 1, 2)*mib + near
	case 3, 4, 5, 6, 7, 8:
		return pick(m.rand, 4*kib, 8*kib, checksum.UnitSize, 256*kib) + near
	case 9, 10:
		return 0
	default:
		return m.rand.IntN(pick(m.rand, 100, 20*kib, 200*kib))
	}
}

// agree requires the same kind of error, and reports whether there was none.
func (m *model) agree(local, remote error) bool {
	m.t.Helper()
	errno, isErrno := errors.AsType[syscall.Errno](local)
	if isErrno && !errors.Is(remote, errno) || !isErrno && !errors.Is(remote, local) {
		m.t.Fatalf("%s: the local folder says %v, FlatDFS says %v", m.step, local, remote)
	}
	return local == nil
}

func (m *model) same(what string, equal bool) {
	m.t.Helper()
	if !equal {
		m.t.Fatalf("%s: %s differs", m.step, what)
	}
}

// openLocal adds what FlatDFS does beyond POSIX: creating a file creates its parents.
func (m *model) openLocal(name string, flag int) (*os.File, error) {
	_, absent := os.Stat(m.local(name))
	f, err := os.OpenFile(m.local(name), flag, 0o644)
	if errors.Is(err, fs.ErrNotExist) && flag&os.O_CREATE != 0 && m.mkdirAll(path.Dir(name)) == nil {
		f, err = os.OpenFile(m.local(name), flag, 0o644)
	}
	if err == nil && absent != nil {
		err = f.Chmod(0o644) // whatever the umask
	}
	return f, err
}

func (m *model) mkdirAll(name string) error {
	if info, err := os.Stat(m.local(name)); err == nil && info.IsDir() {
		return nil
	}
	err := os.Mkdir(m.local(name), 0o755)
	if errors.Is(err, fs.ErrNotExist) && m.mkdirAll(path.Dir(name)) == nil {
		err = os.Mkdir(m.local(name), 0o755)
	}
	if err != nil {
		return err
	}
	return os.Chmod(m.local(name), 0o755)
}

func (m *model) write() {
	name, data := m.plainPath(), randomBytes(m.rand.Uint64(), m.size())
	m.step = fmt.Sprintf("write %d bytes to %q", len(data), name)
	f, err := m.openLocal(name, os.O_WRONLY|os.O_CREATE|os.O_TRUNC)
	if m.agree(err, m.WriteFile(m.ctx, name, data)) {
		_, err = f.Write(data)
		must(m.t, errors.Join(err, f.Close()))
	}
}

func (m *model) read() {
	name := m.path()
	m.step = fmt.Sprintf("read %q", name)
	want, wantErr := os.ReadFile(m.local(name))
	got, err := m.ReadFile(m.ctx, name)
	m.agree(wantErr, err)
	m.same("data", bytes.Equal(got, want))
}

func (m *model) mkdir() {
	name := m.path()
	m.step = fmt.Sprintf("mkdir %q", name)
	if m.rand.IntN(3) == 0 {
		name = m.plainPath()
		m.step = fmt.Sprintf("mkdir -p %q", name)
		m.agree(m.mkdirAll(name), m.MkdirAll(m.ctx, name, 0o755))
	} else if m.agree(os.Mkdir(m.local(name), 0o700), m.Mkdir(m.ctx, name, 0o750)) {
		must(m.t, os.Chmod(m.local(name), 0o750))
	}
}

func (m *model) remove() {
	name := m.path()
	m.step = fmt.Sprintf("remove %q", name)
	if m.rand.IntN(3) > 0 {
		m.agree(os.Remove(m.local(name)), m.Remove(m.ctx, name))
		return
	}
	name = m.plainPath()
	m.step = fmt.Sprintf("remove -r %q", name)
	if real, err := os.Lstat(m.local(name)); err == nil && real.IsDir() {
		// Move it away first, since the path to it may lead through a link inside it.
		must(m.t, os.Rename(m.local(name), m.root+".gone"))
		m.agree(os.RemoveAll(m.root+".gone"), m.RemoveAll(m.ctx, name))
	} else {
		m.agree(os.RemoveAll(m.local(name)), m.RemoveAll(m.ctx, name))
	}
}

func (m *model) rename() {
	from, to := m.path(), m.path()
	if len(from) > 255 || len(to) > 255 { // POSIX does not say which of two errors comes first
		return
	}
	m.step = fmt.Sprintf("rename %q to %q", from, to)
	want, got := syscall.Rename(m.local(from), m.local(to)), m.Rename(m.ctx, from, to)
	// Two errors apply when a file is moved onto a directory above it, and a path ends in a slash.
	// Versions of Linux differ in which one they report.
	slash := strings.HasSuffix(from, "/") || strings.HasSuffix(to, "/")
	if slash && errors.Is(want, syscall.ENOTEMPTY) && errors.Is(got, syscall.ENOTDIR) {
		return
	}
	m.agree(want, got)
}

func (m *model) symlink() {
	target, name := m.plainPath(), m.path()
	m.step = fmt.Sprintf("link %q to %q", name, target)
	m.agree(os.Symlink(target, m.local(name)), m.Symlink(m.ctx, target, name))
}

func describe(info fs.FileInfo) string {
	if info.IsDir() {
		return "directory"
	}
	return fmt.Sprint(info.Mode(), info.Size())
}

func (m *model) stat() {
	name, local, remote := m.path(), os.Stat, m.Stat
	if m.step = fmt.Sprintf("stat %q", name); m.rand.IntN(2) == 0 {
		m.step, local, remote = "l"+m.step, os.Lstat, m.Lstat
	}
	want, wantErr := local(m.local(name))
	if got, err := remote(m.ctx, name); m.agree(wantErr, err) {
		m.same("description", describe(got) == describe(want))
	}
}

func (m *model) setAttr() {
	name, mode := m.path(), 0o700|fs.FileMode(m.rand.IntN(0o100))|pick(m.rand, 0, fs.ModeSticky)
	mtime := time.Unix(m.rand.Int64N(1<<31), m.rand.Int64N(1e9))
	m.step = fmt.Sprintf("chmod and chtimes %q", name)
	m.agree(os.Chmod(m.local(name), mode), m.Chmod(m.ctx, name, mode))
	if m.agree(os.Chtimes(m.local(name), mtime, mtime), m.Chtimes(m.ctx, name, mtime)) {
		m.same("time", get(m.Stat(m.ctx, name))(m.t).ModTime().Equal(mtime))
	}
}

type file interface {
	io.ReadWriteSeeker
	io.ReaderAt
	io.WriterAt
	Truncate(int64) error
	Sync() error
}

func (m *model) edit() {
	name := m.plainPath()
	flag := pick(m.rand, os.O_RDWR, os.O_WRONLY) | pick(m.rand, 0, os.O_APPEND) |
		pick(m.rand, 0, os.O_CREATE, os.O_CREATE, os.O_CREATE|os.O_EXCL, os.O_CREATE|os.O_TRUNC, os.O_TRUNC)
	m.step = fmt.Sprintf("open %q with %#o", name, flag)
	local, wantErr := m.openLocal(name, flag)
	remote, err := m.OpenFile(m.ctx, name, flag, 0o644)
	if !m.agree(wantErr, err) {
		return
	}
	for range m.rand.IntN(12) {
		op := m.fileOp(flag)
		want, wantErr := op(local)
		got, err := op(remote)
		m.agree(wantErr, err)
		m.same("result", bytes.Equal(got, want))
	}
	m.agree(local.Close(), remote.Close())
	m.same("file", bytes.Equal(get(m.ReadFile(m.ctx, name))(m.t), get(os.ReadFile(m.local(name)))(m.t)))
}

func (m *model) fileOp(flag int) func(file) ([]byte, error) {
	n, at, seed := max(m.size(), 1), int64(m.size()), m.rand.Uint64()
	whence := pick(m.rand, io.SeekStart, io.SeekCurrent, io.SeekEnd)
	kind := pick(m.rand, "write", "write", "writeAt", "writeAt", "read", "readAt", "seek", "truncate", "sync")
	if kind == "writeAt" && flag&os.O_APPEND != 0 {
		kind = "write"
	}
	m.step += fmt.Sprintf(", %s(%d at %d)", kind, n, at)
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
		case "sync":
			err = f.Sync()
		}
		return out[:done], err
	}
}

func (m *model) compareTrees() {
	want, got := m.snapshot(os.DirFS(m.root)), m.snapshot(m.FS(m.ctx))
	if !maps.Equal(got, want) {
		m.t.Fatalf("after %s:\nlocal   %v\nFlatDFS %v", m.step, want, got)
	}
}

func (m *model) snapshot(fsys fs.FS) map[string]string {
	tree := map[string]string{}
	must(m.t, fs.WalkDir(fsys, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || name == "." {
			return err
		}
		info, err := entry.Info()
		var target string
		var data []byte
		var readErr error
		if entry.Type() == fs.ModeSymlink {
			target, readErr = fs.ReadLink(fsys, name)
		} else if !entry.IsDir() {
			data, readErr = fs.ReadFile(fsys, name)
		}
		if err == nil {
			tree[name] = fmt.Sprint(info.Mode(), target, len(data), checksum.Of(data))
		}
		return cmp.Or(err, readErr)
	}))
	return tree
}
