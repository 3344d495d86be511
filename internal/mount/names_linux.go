package mount

import (
	"errors"
	"strings"
	"syscall"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// listAfterMisses is after how many lookups in a leased directory the mount fetches a listing instead.
const listAfterMisses = 2

// child returns what a name stands for, or nil if it is absent.
func (c *call) child(at dirName) (*node, error) {
	if len(at.name) > wire.MaxNameLength {
		return nil, syscall.ENAMETOOLONG
	}
	for {
		t, err := c.live()
		if err != nil {
			return nil, err
		}
		if l := t.leases[at.dir]; l != nil && mayBeSnapshots(at.name) && l.names.entries[at.name].inode == 0 {
			if err := c.drain(t, l.lastChange); err != nil && !errors.Is(err, errSetAside) { // which may remove it
				return nil, err
			}
		} else if l != nil {
			e, known := l.names.get(at.name)
			if n := t.nodes[e.inode]; known && (e.inode == 0 || n != nil) {
				c.metrics.hits.Inc()
				t.byUse.MoveToFront(l.use)
				return n.seenAs(at), nil
			} else if known { // the master may not have the name yet
				if _, fetching := c.walk.fetching[e.inode]; fetching {
					if err := c.awaitDir(e.inode); err != nil {
						return nil, err
					}
					continue
				}
				if n, err = c.node(e.inode); errors.Is(err, syscall.ESTALE) && !c.stillNames(at, e) {
					continue
				}
				return n.seenAs(at), err
			}
			if l.names.misses++; l.names.misses == listAfterMisses && !l.names.complete && c.busy[at.dir] == 0 {
				if _, _, err := c.fetchList(at.dir, l.names.listedTo); err != nil {
					return nil, err
				}
				continue
			}
		}
		if n, final, err := c.fetchChild(at); final {
			return n, err
		}
	}
}

// mayBeSnapshots reports whether a name may be that of a volume's snapshots. No listing
// has that, and no lease is recalled when it appears, so the mount never remembers it as absent.
func mayBeSnapshots(name string) bool { return strings.TrimRight(name, "~") == wire.SnapshotsDirectory }

// seenAs allows for a nil node, and returns it.
func (n *node) seenAs(at dirName) *node {
	if n != nil {
		n.name, n.parent = at.name, at.dir
	}
	return n
}

func (c *call) stillNames(at dirName, e entry) bool {
	l := c.tenure.leases[at.dir]
	return l != nil && l.names.entries[at.name] == e
}

// fetchChild asks the master. Its answer is not final if the mount has changed the name meanwhile.
func (c *call) fetchChild(at dirName) (n *node, final bool, err error) {
	f, err := c.ask(readLease, func() *wire.Request {
		op := &wire.Lookup{Path: []byte(at.name), NoFollow: true, WithExtents: true, WithXattrs: true}
		return &wire.Request{At: uint64(at.dir), Op: &wire.Request_Lookup{Lookup: op}}
	})
	if err != nil && !errors.Is(err, syscall.ENOENT) {
		return nil, true, err
	}
	if l := f.tenure.leases[at.dir]; l != nil {
		if e, known := l.names.get(at.name); known && (e.inode != 0 || !mayBeSnapshots(at.name)) {
			return nil, false, nil
		}
	}
	var e entry
	if err == nil {
		if n, err = c.learnWhole(f); err != nil {
			return nil, true, err
		}
		if e = n.entry(); n.cover == nil && !n.isDir() {
			c.ghosts.add(n)
		}
		n.seenAs(at)
	}
	if l := f.lease(at.dir); l != nil && c.mayKeep(f, at.dir) && !mayBeSnapshots(at.name) {
		f.tenure.setName(l, strings.Clone(at.name), e)
	}
	return n, true, nil
}

// maxLeasedPins is within the master's limit on a session's pins. A refused pin in the queue would end the tenure.
const maxLeasedPins = 16_000

// writableName returns a directory that the mount may change in its memory, with what the name stands for. The
// directory is nil if the change must go to the master. It is meant for call.leased.
func (c *call) writableName(at dirName) (dir, child *node, err error) {
	if dir, err = c.writable(at.dir); dir == nil {
		return nil, nil, err
	}
	if dir.gone {
		return nil, nil, syscall.ENOENT
	}
	if child, err = c.child(at); child != nil && err == nil {
		if c.handles.files[child.inode] != nil && len(c.handles.files) > maxLeasedPins {
			return nil, nil, nil
		}
		if child, err = c.writable(child.inode); child == nil {
			if errors.Is(err, syscall.ESTALE) {
				err = nil
			}
			return nil, nil, err
		}
	}
	return dir, child, err
}

// isEmpty is for a directory that the mount may change in its memory.
func (c *call) isEmpty(dir *node) (bool, error) {
	entries, _, err := c.list(dir.inode, "")
	return len(entries) == 0, err
}

func (n *node) touch(now time.Time, subdirectories int) {
	n.mtime, n.ctime, n.links = now.UnixNano(), now.UnixNano(), uint32(int(n.links)+subdirectories)
}

func directories(n *node) int {
	if n != nil && n.isDir() {
		return 1
	}
	return 0
}

// unlinked takes one name from a node, for a change that is in the queue.
func (m *Mount) unlinked(t *tenure, n *node, ch *change) {
	n.ctime = ch.accepted.UnixNano()
	if n.links--; n.isDir() {
		n.links = 0
		m.removedDir(n)
	}
	if n.links > 0 || m.handles.files[n.inode] != nil {
		return
	}
	// The kernel opens a FIFO or a device by itself, so a program may go on asking about one.
	if n.gone = true; n.isFile() {
		ch.removed = n
	}
	if l := n.cover; l.inode == n.inode {
		l.removed, t.spare = true, append(t.spare, l)
	}
}

// remove is unlink or rmdir. The kernel has checked that the name is of the right kind.
func (c *call) remove(at dirName, isDir bool) error {
	r := &wire.Request{At: uint64(at.dir), Op: &wire.Request_Remove{Remove: &wire.Remove{
		Path: []byte(at.name), OnlyDirectory: isDir, NoDirectory: !isDir,
	}}}
	var dir, n *node
	empty := true
	leased, err := c.leased(func() (_ bool, err error) {
		if dir, n, err = c.writableName(at); dir == nil || n == nil || n.isDir() != isDir || n.isVolume {
			return false, err
		}
		if isDir {
			empty, err = c.isEmpty(n)
		}
		return true, err
	})
	switch {
	case err != nil:
		return err
	case !leased:
		if n, err = c.child(at); err != nil {
			return err
		}
		if err = c.change(reach{names: []dirName{at}, inodes: []ident.Inode{n.id()}, moves: true}, r); err == nil {
			c.removedDir(n)
		}
		return err
	case !empty:
		return syscall.ENOTEMPTY
	}
	t, now := c.tenure, time.Now()
	t.sealAll()
	c.pinLeased(t, n, now)
	c.unlinked(t, n, t.add(r, now, dir, n))
	t.setName(dir.cover, at.name, entry{})
	dir.touch(now, -directories(n))
	return nil
}

// id allows for a nil node.
func (n *node) id() ident.Inode {
	if n == nil {
		return 0
	}
	return n.inode
}

// link always goes to the master, since the file comes under a lease of its own.
func (c *call) link(id ident.Inode, to dirName) (*node, error) {
	op := &wire.Request_Link{Link: &wire.Link{To: []byte(to.name)}}
	err := c.changeName(id, reach{names: []dirName{to}, inodes: []ident.Inode{id}, moves: true},
		&wire.Request{At: uint64(id), ToAt: uint64(to.dir), Op: op})
	if err != nil {
		return nil, err
	}
	return c.node(id)
}
