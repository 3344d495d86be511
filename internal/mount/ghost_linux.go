package mount

import (
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
)

const (
	ghostTime = 2 * time.Second
	maxGhosts = 1024
)

// ghosts are the files that were lately looked up without a lease. One stat or open is several requests, and
// another client may replace the file in between. The program then gets the file that its lookup found, as it
// would locally. The cluster keeps the blocks for its grace period.
type ghosts struct {
	recent, older map[ident.Inode]*node
	since         time.Time
}

func (g *ghosts) add(n *node) {
	if g.recent == nil || len(g.recent) == maxGhosts {
		g.recent, g.older, g.since = map[ident.Inode]*node{}, g.recent, time.Now()
	}
	if len(n.xattrs) <= entryBytes {
		g.recent[n.inode] = n
	}
}

// remove is for a file of which the mount has seen a later state.
func (g *ghosts) remove(id ident.Inode) {
	delete(g.recent, id)
	delete(g.older, id)
}

func (g *ghosts) age(now time.Time) {
	if now.Sub(g.since) > ghostTime {
		g.recent, g.older, g.since = nil, g.recent, now
	}
}

// removedDir keeps the attributes of a directory for the programs that have it open. n may be any node, or nil.
func (m *Mount) removedDir(n *node) {
	if directories(n) == 0 {
		return
	}
	for _, h := range m.handles.dirs {
		if h.inode == n.inode {
			h.ghost = &node{inode: n.inode, attrs: n.attrs, contents: contents{loaded: true}, gone: true}
		}
	}
}

// ghost returns the last that the mount saw of a file which the master no longer has, or nil.
func (m *Mount) ghost(id ident.Inode) *node {
	if f := m.handles.files[id]; f != nil && f.ghost != nil {
		return f.ghost
	}
	for _, h := range m.handles.dirs {
		if h.inode == id && h.ghost != nil {
			return h.ghost
		}
	}
	if n := m.ghosts.recent[id]; n != nil {
		return n
	}
	return m.ghosts.older[id]
}
