package mount

import (
	"slices"
	"syscall"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
)

// This file fetches what a program that walks a tree is about to ask for.

const (
	// The files ahead of a walk are fetched this many at a time, and up to that many bytes.
	aheadFiles, aheadBytes = 128, 8 << 20
	// aheadDirs is how many directories are fetched ahead at each level.
	aheadDirs = 16
	// A walk has listed walkDirs directories, with pauses of less than walkPause. Fetching a directory
	// recalls another mount's write lease, so a few calls of ls must not start that.
	walkDirs  = 8
	walkPause = 200 * time.Millisecond
	// openPatience is how long an open waits for a small file's block, before it leaves that to the read.
	openPatience = 20 * time.Millisecond
)

// filesAhead is how far programs have read the files of a directory, by their positions in the order of names.
type filesAhead struct {
	reads, last, fetchedTo int
}

// walk is what the mount has seen of programs that list one directory after another.
type walk struct {
	dirs             int
	listed, readFile time.Time
	fetching         map[ident.Inode]struct{}
}

// fetchFilesAhead fetches the small files after one that is being read, if a program
// seems to walk its directory: it has listed it, and reads it in order or it is small.
func (m *Mount) fetchFilesAhead(n *node) {
	l := n.cover
	if l == nil || !l.names.complete || l.names.sorted == nil {
		return
	}
	sorted, a := l.names.sorted, &l.names.ahead
	i, found := slices.BinarySearch(sorted, n.name)
	if found && i == a.last && a.reads > 0 { // the read after an open
		return
	}
	const near = 8
	inOrder := i >= a.last && i <= a.last+near
	if a.reads, a.last = a.reads+1, i; !inOrder {
		a.fetchedTo = 0
	} else {
		m.walk.readFile = time.Now()
	}
	switch small := len(sorted) <= aheadFiles; {
	case !found || !inOrder && (!small || a.reads != 2) || a.fetchedTo > min(i+aheadFiles/2, len(sorted)-1):
	case inOrder:
		m.fetchFiles(l, i, i+aheadFiles)
	default:
		m.fetchFiles(l, 0, aheadFiles)
	}
}

// fetchFiles fetches the first blocks of a directory's files, between two positions in the order of names.
func (m *Mount) fetchFiles(l *lease, from, to int) {
	sorted, a, bytes := l.names.sorted, &l.names.ahead, 0
	for a.fetchedTo = max(a.fetchedTo, from); a.fetchedTo < min(to, len(sorted)); a.fetchedTo++ {
		if bytes > aheadBytes || !m.cache.mayFetchAhead() {
			return
		}
		n := l.nodes[l.names.entries[sorted[a.fetchedTo]].inode]
		if n != nil && n.isFile() && !n.kernelHasPages && n.blocks.Get(0).Block != 0 {
			m.block(n, 0)
			bytes += n.held(0)
		}
	}
}

// fetchSmallFile is for a file that is being opened for reading, so that storeSmallFile finds its block.
func (c *call) fetchSmallFile(id ident.Inode) {
	n := c.tenure.nodes[id]
	if n == nil || n.kernelHasPages || !n.isOneSmallBlock() {
		return
	}
	b := c.block(n, 0)
	if c.fetchFilesAhead(n); b.isReady() {
		return
	}
	c.waits++
	c.mu.Unlock()
	defer c.mu.Lock()
	select {
	case <-b.ready:
	case <-time.After(openPatience):
	}
}

func (n *node) isOneSmallBlock() bool {
	return n.size > 0 && n.size <= wholeBlock && int64(n.blocks.Get(0).Length) == n.size
}

// fetchDirsAhead is for a directory that a program has begun to list. In a walk, it
// fetches the first directories in it, and those that follow it in its parent.
func (m *Mount) fetchDirsAhead(dir ident.Inode) {
	t, w, now := m.tenure, &m.walk, time.Now()
	if now.Sub(w.listed) > walkPause {
		w.dirs = 0
	}
	w.dirs, w.listed = w.dirs+1, now
	if n := t.nodes[dir]; n != nil && w.dirs >= walkDirs {
		m.fetchDirs(t.leases[dir], "")
		m.fetchDirs(t.leases[n.parent], n.name)
	}
}

func (m *Mount) fetchDirs(l *lease, after string) {
	if l == nil || !l.names.complete {
		return
	}
	t, sorted := m.tenure, l.names.sorted
	i, _ := slices.BinarySearch(sorted, after)
	var wanted []ident.Inode
	for left, end := aheadDirs, min(i+listPart, len(sorted)); i < end && left > 0; i++ {
		e := l.names.entries[sorted[i]]
		if e.kind != syscall.S_IFDIR {
			continue
		}
		_, fetching := m.walk.fetching[e.inode]
		if left--; !fetching && t.leases[e.inode] == nil {
			wanted = append(wanted, e.inode)
		} else if sorted[i] > after && aheadDirs-left > aheadDirs/2 && len(wanted) == 0 {
			return // so that they go many at a time
		}
	}
	for _, id := range wanted[:min(len(wanted), 4*aheadDirs-len(m.walk.fetching))] {
		m.fetchDir(id)
	}
}

// fetchDir ignores errors, since the program's own call will meet them.
func (m *Mount) fetchDir(id ident.Inode) {
	m.walk.fetching[id] = struct{}{}
	looked := false
	m.spawn(func(c *call) {
		_, _ = c.lookUp(id, readLease)
		looked = true
		c.broadcast()
	})
	m.spawn(func(c *call) {
		_, _, _ = c.fetchList(id, "")
		if l := c.tenure.leases[id]; l != nil && time.Since(c.walk.readFile) < walkPause {
			c.fetchFiles(l, 0, aheadFiles/4)
		}
		_ = c.waitFor(func() bool { return looked })
		delete(c.walk.fetching, id)
		c.broadcast()
	})
}

// awaitDir waits for a directory that is being fetched ahead.
func (c *call) awaitDir(id ident.Inode) error {
	return c.waitFor(func() bool {
		_, fetching := c.walk.fetching[id]
		return !fetching
	})
}
