//go:build linux

package client_test

import (
	"bytes"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"slices"
	"syscall"
	"time"

	"github.com/flatdfs/flatdfs/client"
)

// Every time that the model sets is before setTimesEnd, in nanoseconds, and the clocks are past it.
const setTimesEnd int64 = 1e18

// entry is what Lstat says on either side.
type entry struct {
	path                string
	inode               uint64
	mode                fs.FileMode
	size, stored        int64
	links               int
	owner               owner
	atime, mtime, ctime int64
}

// tree is all entries of one side, each directory before its entries and those in order.
type tree []entry

//nolint:unconvert // the types of the fields depend on the architecture
func localEntry(name string, info fs.FileInfo) entry {
	st := info.Sys().(*syscall.Stat_t)
	return entry{
		path: name, inode: uint64(st.Ino), mode: info.Mode(), size: info.Size(), links: int(st.Nlink),
		owner: owner{int(st.Uid), int(st.Gid)}, atime: st.Atim.Nano(), mtime: st.Mtim.Nano(), ctime: st.Ctim.Nano(),
	}
}

func remoteEntry(name string, info *client.Info) entry {
	uid, gid := info.Owner()
	return entry{
		path: name, inode: info.Inode(), mode: info.Mode(), size: info.Size(), stored: info.StoredBytes(),
		links: info.Links(), owner: owner{uid, gid},
		atime: info.AccessTime().UnixNano(), mtime: info.ModTime().UnixNano(), ctime: info.ChangeTime().UnixNano(),
	}
}

func (m *model) scanLocal() (all tree) {
	var visit func(name string)
	visit = func(name string) {
		info := get(os.Lstat(m.local(name)))(m.t)
		if all = append(all, localEntry(name, info)); info.IsDir() {
			for _, child := range m.listLocal(m.local(name)) {
				visit(path.Join(name, child))
			}
		}
	}
	visit(".")
	return all
}

func (m *model) scanRemote() (all tree) {
	must(m.t, m.Walk(m.ctx, ".", func(name string, info *client.Info, err error) error {
		if err == nil {
			all = append(all, remoteEntry(path.Clean(name), info))
		}
		return err
	}))
	return all
}

// run does one step, and requires that it has the same effect on every entry of both sides.
func (m *model) run(op func()) {
	localStart, remoteStart := m.awaitLocalTick(), time.Now().UnixNano()
	m.step = ""
	op()
	local, remote := m.scanLocal(), m.scanRemote()
	want, got := m.changes(m.localTree, local, localStart), m.changes(m.remoteTree, remote, remoteStart)
	if !slices.Equal(got, want) {
		m.t.Fatalf("after %s:\nonly local   %q\nonly FlatDFS %q", m.step, without(want, got), without(got, want))
	}
	m.localTree, m.remoteTree = local, remote
}

func without(lines, others []string) []string {
	return slices.DeleteFunc(slices.Clone(lines), func(line string) bool { return slices.Contains(others, line) })
}

// awaitLocalTick returns the time of the local file system, once that is later than all times in the folder. Its clock
// may tick only every few milliseconds, and a change within the same tick would seem not to move a time. Mostly
// the tick has passed during the calls to the cluster.
func (m *model) awaitLocalTick() int64 {
	var latest int64
	for _, e := range m.localTree {
		latest = max(latest, e.ctime)
	}
	for ; ; time.Sleep(100 * time.Microsecond) {
		must(m.t, os.Chmod(m.scratch, 0o700))
		if now := localEntry("", get(os.Stat(m.scratch))(m.t)).ctime; now > latest {
			return now
		}
	}
}

// changes describes each entry after a step that began at start, in terms that
// depend neither on the clock nor on the inode numbers of its side.
func (m *model) changes(before, after tree, start int64) (lines []string) {
	was, is := before.byInode(), after.byInode()
	for _, e := range after {
		old := was[e.inode]
		if e.mode.IsDir() {
			if e.size = 0; !m.can.directoryLinks {
				e.links = 0
			}
		}
		atime := movement(old.atime, e.atime, start)
		if e.mode.Type() == fs.ModeSymlink { // Linux moves it whenever the link is followed
			atime = "any"
		}
		lines = append(lines, fmt.Sprintf("%s (is %s, was %s) %v size=%d links=%d owner=%v atime=%s mtime=%s ctime=%s",
			e.path, is[e.inode].path, old.path, e.mode, e.size, e.links, e.owner,
			atime, movement(old.mtime, e.mtime, start), movement(old.ctime, e.ctime, start)))
	}
	return lines
}

// byInode has one entry for each file: the last of its links.
func (t tree) byInode() map[uint64]entry {
	inodes := make(map[uint64]entry, len(t))
	for _, e := range t {
		inodes[e.inode] = e
	}
	return inodes
}

func movement(from, to, start int64) string {
	switch {
	case to == from:
		return "unmoved"
	case to < setTimesEnd:
		return fmt.Sprint(to)
	case to >= start:
		return "now"
	default:
		return "earlier" // as in a clone
	}
}

// compareContents compares what is too slow to compare after every step.
func (m *model) compareContents() {
	fsys := m.FS(m.ctx)
	for _, e := range m.localTree {
		if e.mode.Type() == fs.ModeSymlink {
			target := get(os.Readlink(m.local(e.path)))(m.t)
			m.same("target of "+e.path, get(fs.ReadLink(fsys, e.path))(m.t) == target)
			continue
		}
		if e.mode.IsRegular() {
			m.compareFile(e.path)
		}
		attrs := m.localXattrs(m.local(e.path))
		m.same("xattrs of "+e.path, maps.EqualFunc(get(m.Xattrs(m.ctx, e.path))(m.t), attrs, bytes.Equal))
		m.same("HasXattrs of "+e.path, get(m.Lstat(m.ctx, e.path))(m.t).HasXattrs() == (len(attrs) > 0))
	}
}

func (m *model) compareFile(name string) {
	m.t.Helper()
	m.same("data of "+name, bytes.Equal(get(m.ReadFile(m.ctx, name))(m.t), get(readLocal(m.local(name)))(m.t)))
}

// checkUsage requires the usage of the root to equal a fresh count. It may have to wait, since a pin ends in the
// background.
func (m *model) checkUsage() {
	var size, stored int64
	for _, e := range m.remoteTree.byInode() {
		if e.mode.IsRegular() {
			size, stored = size+e.size, stored+e.stored
		}
	}
	entries := int64(len(m.remoteTree) - 1)
	m.awaitStatus(fmt.Sprintf("%d entries of %d bytes, %d stored", entries, size, stored), func(s *client.Status) bool {
		root := s.Volumes[0]
		return root.Entries == entries && root.FileBytes == size && root.UsedBytes == stored
	})
}
