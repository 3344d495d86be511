//go:build linux

package client_test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/flatdfs/flatdfs/client"
)

// maxClonedTree keeps clones of clones from making the tree, and so every step, ever larger.
const maxClonedTree = 30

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
	if m.rand.IntN(3) > 0 {
		m.removeOne(m.path())
	} else {
		m.removeAll(m.plainPath())
	}
}

func (m *model) removeOne(name string) {
	m.step += fmt.Sprintf(" remove %q", name)
	m.agree(os.Remove(m.local(name)), m.Remove(m.ctx, name))
}

func (m *model) removeAll(name string) {
	m.step += fmt.Sprintf(" remove -r %q", name)
	info, want := os.Lstat(m.local(name))
	if want == nil && info.IsDir() {
		// Move it away first, since the path to it may lead through a link inside it.
		must(m.t, os.Rename(m.local(name), m.scratch+"/gone"))
		want = os.RemoveAll(m.scratch + "/gone")
	} else if want = os.Remove(m.local(name)); errors.Is(want, fs.ErrNotExist) {
		want = nil // os.RemoveAll would open the parent, and hang if that is a FIFO
	}
	m.agree(want, m.RemoveAll(m.ctx, name))
}

// twoPaths has no name that is too long, since POSIX does not say which of two errors comes first.
func (m *model) twoPaths(op string) (from, to string) {
	for {
		if from, to = m.path(), m.path(); len(from) <= 255 && len(to) <= 255 {
			m.step = fmt.Sprintf("%s %q to %q", op, from, to)
			return from, to
		}
	}
}

func (m *model) rename() {
	from, to := m.twoPaths("rename")
	want, got := syscall.Rename(m.local(from), m.local(to)), m.Rename(m.ctx, from, to)
	// Two errors apply when a file is moved onto a directory above it, and a path ends in a slash.
	// Versions of Linux differ in which one they report.
	slash := strings.HasSuffix(from, "/") || strings.HasSuffix(to, "/")
	if slash && errors.Is(want, syscall.ENOTEMPTY) && errors.Is(got, syscall.ENOTDIR) {
		return
	}
	m.agree(want, got)
}

func (m *model) renameLocal(from, to string, flags uint) error {
	return unix.Renameat2(unix.AT_FDCWD, m.local(from), unix.AT_FDCWD, m.local(to), flags)
}

func (m *model) renameNoReplace() {
	from, to := m.twoPaths("rename, not replacing,")
	m.agree(m.renameLocal(from, to, unix.RENAME_NOREPLACE), m.RenameNoReplace(m.ctx, from, to))
}

func (m *model) exchange() {
	a, b := m.twoPaths("exchange")
	want, got := m.renameLocal(a, b, unix.RENAME_EXCHANGE), m.Exchange(m.ctx, a, b)
	// As for rename: one lies inside the other, and is a file whose path ends in a slash.
	slash := strings.HasSuffix(a, "/") || strings.HasSuffix(b, "/")
	if slash && errors.Is(want, syscall.EINVAL) && errors.Is(got, syscall.ENOTDIR) {
		return
	}
	m.agree(want, got)
}

func (m *model) link() {
	from, to := m.twoPaths("hard link")
	m.agree(os.Link(m.local(from), m.local(to)), m.Link(m.ctx, from, to))
}

func (m *model) symlink() {
	target, name := m.plainPath(), m.path()
	m.step = fmt.Sprintf("link %q to %q", name, target)
	m.agree(os.Symlink(target, m.local(name)), m.Symlink(m.ctx, target, name))
}

func (m *model) mknod() {
	name, mode := m.path(), pick(m.rand, fs.ModeNamedPipe, fs.ModeSocket)|m.mode()
	m.step = fmt.Sprintf("mknod %q as %v", name, mode)
	m.agree(mknodLocal(m.local(name), mode), m.Mknod(m.ctx, name, mode, 0, 0))
}

func (m *model) clone() {
	from, to, ifAbsent := m.path(), m.likelyPath(), m.rand.IntN(4) == 0
	m.step = fmt.Sprintf("clone %q to %q, if absent: %t", from, to, ifAbsent)
	source, want := os.Lstat(m.local(from))
	if want == nil && source.IsDir() && len(m.localTree) > maxClonedTree {
		return
	}
	if _, absent := os.Lstat(m.local(to)); want == nil && absent == nil && (ifAbsent || source.IsDir()) {
		want = syscall.EEXIST
	} else if want == nil {
		m.copyLocal(m.local(from), m.scratch+"/copy")
		want = m.moveIn(m.scratch+"/copy", to)
	}
	var options []client.WriteOption
	if ifAbsent {
		options = append(options, client.IfAbsent())
	}
	m.agree(want, m.Clone(m.ctx, from, to, options...))
}
