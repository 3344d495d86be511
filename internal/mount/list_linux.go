package mount

import (
	"errors"
	"slices"
	"strings"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	listPart = 1024
	// maxSeekBack is how many entries an open directory remembers. A program that seeks back further gets the
	// entry that has that position now.
	maxSeekBack = 1 << 16
)

type dirEntry struct {
	name string
	entry
}

// list returns the next entries of a directory, in the order of their names.
func (c *call) list(dir ident.Inode, after string) (entries []dirEntry, more bool, err error) {
	if err := c.awaitDir(dir); err != nil {
		return nil, false, err
	}
	t, err := c.live()
	if err != nil {
		return nil, false, err
	}
	l := t.leases[dir]
	if l == nil || !l.names.complete || len(l.names.unknown) > 0 {
		return c.fetchList(dir, after)
	}
	c.metrics.hits.Inc()
	t.byUse.MoveToFront(l.use)
	sorted := l.names.inOrder()
	i, found := slices.BinarySearch(sorted, after)
	if found {
		i++
	}
	for _, name := range sorted[i:min(i+listPart, len(sorted))] {
		entries = append(entries, dirEntry{name, l.names.entries[name]})
	}
	return entries, i+listPart < len(sorted), nil
}

func (n *names) inOrder() []string {
	if n.sorted == nil {
		n.sorted = make([]string, 0, len(n.entries))
		for name, e := range n.entries {
			if e.inode != 0 {
				n.sorted = append(n.sorted, name)
			}
		}
		slices.Sort(n.sorted)
	}
	return n.sorted
}

func (c *call) fetchList(dir ident.Inode, after string) (entries []dirEntry, more bool, err error) {
	if t := c.tenure; t.leases[dir] != nil { // so that the master's list has all that the mount has done
		if err := c.drain(t, t.leases[dir].lastChange); err != nil && !errors.Is(err, errSetAside) {
			return nil, false, err
		}
	}
	f, err := c.ask(readLease, func() *wire.Request {
		return &wire.Request{Op: &wire.Request_List{List: &wire.List{Inode: uint64(dir), After: []byte(after)}}}
	})
	if errors.Is(err, syscall.ENOENT) { // it has been removed, and so is empty
		return nil, false, nil
	} else if err != nil {
		return nil, false, err
	}
	t, l, more := f.tenure, f.lease(dir), f.reply.More
	keeps := l != nil && c.mayKeep(f, dir)
	for _, e := range f.reply.Entries {
		name, found := string(e.Name), entry{ident.Inode(e.Inode), typeBits[e.Kind]}
		if entries = append(entries, dirEntry{name, found}); !keeps {
			continue
		}
		if _, known := l.names.entries[name]; !known { // otherwise the mount may have changed it meanwhile
			if _, settled := l.names.get(name); !settled {
				t.setName(l, name, found)
			}
		}
		if l.names.entries[name] == found && ident.Inode(e.Cover) == dir {
			c.learn(f, e)
		}
	}
	if keeps {
		t.listed(l, after, entries, more)
	}
	return entries, more, nil
}

// listed notes that the cache has all names from after up to the last of entries, or to the end.
func (t *tenure) listed(l *lease, after string, entries []dirEntry, more bool) {
	n, upTo := &l.names, strings.Repeat("\xff", wire.MaxNameLength)
	if more {
		upTo = entries[len(entries)-1].name
	}
	if after <= n.listedTo {
		n.listedTo, n.complete = max(n.listedTo, upTo), n.complete || !more
	}
	for name := range n.unknown {
		if after < name && name <= upTo {
			t.setName(l, name, entry{})
		}
	}
	if n.complete {
		n.inOrder() // for fetching ahead
	}
}

// dirHandle is an open directory. An offset is a position in entries, which are fetched in the order of their
// names and never changed. So it survives any change to the directory.
type dirHandle struct {
	inode   ident.Inode
	first   uint64 // the offset of entries[0]
	entries []dirEntry
	after   string
	done    bool
	// ghost is set once the mount has removed the directory.
	ghost *node
}

func (m *Mount) openDir(id ident.Inode) handleID {
	m.handles.last++
	m.handles.dirs[m.handles.last] = &dirHandle{inode: id}
	return m.handles.last
}

// readDir returns some entries from an offset on, or none at the end.
func (c *call) readDir(h *dirHandle, offset uint64) ([]dirEntry, error) {
	if offset == 0 || offset < h.first {
		parent, err := c.parent(h.inode)
		if err != nil {
			return nil, err
		}
		dots := []dirEntry{{".", entry{h.inode, syscall.S_IFDIR}}, {"..", entry{parent, syscall.S_IFDIR}}}
		*h = dirHandle{inode: h.inode, entries: dots}
	}
	for !h.done && (offset == 0 && h.after == "" || offset >= h.first+uint64(len(h.entries))) {
		entries, more, err := c.list(h.inode, h.after)
		if err != nil {
			return nil, err
		}
		if h.after == "" {
			c.fetchDirsAhead(h.inode)
		}
		if len(h.entries) > 2*maxSeekBack {
			h.first, h.entries = h.first+maxSeekBack, slices.Clone(h.entries[maxSeekBack:])
		}
		if h.entries, h.done = append(h.entries, entries...), !more; more {
			h.after = entries[len(entries)-1].name
		}
	}
	return h.entries[min(offset-h.first, uint64(len(h.entries))):], nil
}

func (c *call) parent(dir ident.Inode) (ident.Inode, error) {
	if n := c.tenure.nodes[dir]; dir == c.root {
		return dir, nil
	} else if n != nil && n.parent != 0 {
		return n.parent, nil
	}
	f, err := c.ask(noLease, func() *wire.Request {
		return &wire.Request{At: uint64(dir), Op: &wire.Request_Lookup{Lookup: &wire.Lookup{Path: []byte("..")}}}
	})
	if errors.Is(err, syscall.ENOENT) {
		return dir, nil
	} else if err != nil {
		return 0, err
	}
	return ident.Inode(f.reply.Entry.Inode), nil
}
