//go:build linux

package client_test

import (
	"bytes"
	"cmp"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/flatdfs/flatdfs/client"
)

var modelXattrs = []string{"user.a", "user.b", "user.c é"}

// mode never makes a sticky directory writable for others, since Linux may then refuse what they own in it.
func (m *model) mode() fs.FileMode {
	mode := 0o700 | fs.FileMode(m.rand.IntN(0o100))
	return pick(m.rand, mode, mode&^0o022|fs.ModeSticky)
}

func (m *model) pastTime() time.Time { return time.Unix(0, m.rand.Int64N(setTimesEnd)) }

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

func (m *model) chmodAndChtimes() {
	name, mode, mtime := m.path(), m.mode(), m.pastTime()
	if m.rand.IntN(2) == 0 {
		m.step = fmt.Sprintf("chmod %q", name)
		m.agree(os.Chmod(m.local(name), mode), m.Chmod(m.ctx, name, mode))
	} else {
		m.step = fmt.Sprintf("chtimes %q", name)
		m.agree(os.Chtimes(m.local(name), time.Time{}, mtime), m.Chtimes(m.ctx, name, mtime))
	}
}

func (m *model) setAttrs() {
	name, mode, o, atime, mtime := m.path(), m.mode(), pick(m.rand, m.can.owners...), m.pastTime(), m.pastTime()
	local, kind := m.local(name), pick(m.rand, "chown", "lchown", "atime", "mtime", "all")
	m.step = fmt.Sprintf("set %s of %q", kind, name)
	switch kind {
	case "chown":
		m.agree(os.Chown(local, o.uid, o.gid), m.Chown(m.ctx, name, o.uid, o.gid))
	case "lchown":
		m.agree(os.Lchown(local, o.uid, o.gid), m.Lchown(m.ctx, name, o.uid, o.gid))
	case "atime":
		want := setLocalTimes(local, new(atime.UnixNano()), nil)
		if m.agree(want, m.SetAttrs(m.ctx, name, client.WithAccessTime(atime))) {
			m.same("access time", get(m.Lstat(m.ctx, name))(m.t).AccessTime().Equal(atime)) // even of a symbolic link
		}
	case "mtime":
		m.agree(setLocalTimes(local, nil, new(mtime.UnixNano())), m.SetAttrs(m.ctx, name, client.WithModTime(mtime)))
	case "all":
		info, want := os.Lstat(local)
		if want == nil && info.Mode().Type() != fs.ModeSymlink {
			want = os.Chmod(local, mode)
		}
		want = cmp.Or(want, os.Lchown(local, o.uid, o.gid),
			setLocalTimes(local, new(atime.UnixNano()), new(mtime.UnixNano())))
		m.agree(want, m.SetAttrs(m.ctx, name, client.WithMode(mode), client.WithOwner(o.uid, o.gid),
			client.WithAccessTime(atime), client.WithModTime(mtime)))
	}
}

func (m *model) changeXattr() {
	name, attr := m.path(), pick(m.rand, modelXattrs...)
	if m.leadsToSpecial(name) { // on which Linux allows no user.* attributes
		return
	}
	if m.rand.IntN(3) == 0 {
		m.step = fmt.Sprintf("remove %s of %q", attr, name)
		m.agree(unix.Removexattr(m.local(name), attr), m.Removexattr(m.ctx, name, attr))
		return
	}
	// Few values, so that files share them.
	value := pick(m.rand, nil, []byte("v"), randomBytes(0, 200))
	flag := pick(m.rand, 0, 0, client.XattrCreate, client.XattrReplace)
	if old, err := getLocalXattr(m.local(name), attr); err == nil && bytes.Equal(old, value) {
		value = append(value, 0) // file systems differ in whether setting the same value is a change
	}
	m.step = fmt.Sprintf("set %s of %q to %d bytes with flag %d", attr, name, len(value), flag)
	m.agree(unix.Setxattr(m.local(name), attr, value, int(flag)), m.Setxattr(m.ctx, name, attr, value, flag))
}

func (m *model) readXattrs() {
	name := m.path()
	m.step = fmt.Sprintf("read the xattrs of %q", name)
	wantNames, wantErr := listLocalXattrs(m.local(name))
	names, err := m.Listxattr(m.ctx, name)
	m.agree(wantErr, err)
	m.same("list", slices.Equal(names, wantNames))
	for _, attr := range modelXattrs {
		want, wantErr := getLocalXattr(m.local(name), attr)
		got, err := m.Getxattr(m.ctx, name, attr)
		m.agree(wantErr, err)
		m.same(attr, bytes.Equal(got, want))
	}
}
