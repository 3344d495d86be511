package namespace

import (
	"strings"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/layout"
)

// Scope says where the paths of one call start.
type Scope struct {
	// Root is the directory that a tenant sees as "/", or "" for a caller that sees everything.
	Root string
	// At, if not zero, is where the call's path starts unless it begins with a slash. An
	// empty path is then that inode itself. ToAt is the same for the call's second path.
	At, ToAt ident.Inode
	// Bucket, if not empty, is the directory in which paths start that have no such inode; see inBucket.
	Bucket string
}

// View is the namespace as one call sees it. Every path and inode number that a caller names is resolved
// here, and nowhere else, so this file is what keeps a tenant inside its root.
type View struct {
	state *State
	Scope
	footprint *Footprint // if not nil, it gets each directory in which a name is looked up
	// reads lets paths end in snapshots. Otherwise that fails with EROFS, so no change ever gets such a place.
	reads bool
}

func (v View) reading() View {
	v.reads = true
	return v
}

// View returns the namespace as seen in a scope.
func (s *State) View(scope Scope) View { return View{state: s, Scope: scope} }

// root finds the directory of a tenant anew for each call, since it may have been renamed or replaced. It follows
// no symbolic link: whoever can write in a directory above could otherwise point the tenant anywhere.
func (v View) root() (place, error) {
	p := place{at: rootSlot}
	for name := range strings.SplitSeq(v.Root, "/") {
		if name == "" {
			continue
		}
		v.footprint.note(p.at, Reads)
		if p.at = v.state.names.child(p.at, name); v.state.inodes.get(p.at).kind() != Directory {
			return p, fserr.New(syscall.EACCES,
				"these credentials are for %q, which is no directory; have an admin create it", v.Root)
		}
		p.changedAt = max(p.changedAt, v.state.inodes.page(p.at).changedAt)
	}
	return p, nil
}

// byInode finds an inode by its number. One that the caller may not see fails just as one that does not exist.
func (v View) byInode(id ident.Inode) (place, error) {
	root, err := v.root()
	if err != nil {
		return place{}, err
	}
	return v.checked(v.findInode(id, root))
}

func (v View) checked(p place, err error) (place, error) {
	if err == nil && !v.reads && !p.in.isLive() {
		return place{}, errReadOnly
	}
	return p, err
}

func (v View) findInode(id ident.Inode, root place) (place, error) {
	s, p := v.state, place{at: slot(id), changedAt: root.changedAt}
	if id.InSnapshot() {
		p, volume := s.dotSnapshots().findInSnapshots(id)
		if p.changedAt = root.changedAt; volume == noSlot || !s.names.within(volume, root.at) {
			return place{}, syscall.ENOENT
		}
		return p, nil
	}
	if n := s.inodes.get(p.at); n.kind() == free || n.kind() == hardLink || n.id(p.at) != id {
		return p, syscall.ENOENT
	}
	if s.names.isHidden(p.at) {
		for _, row := range s.names.links[p.at].rows {
			if s.names.within(row, root.at) || s.names.isPin(row) && v.ownsDraft(row) {
				return p, nil
			}
		}
		return p, syscall.ENOENT
	}
	for at := p.at; at != root.at; at = s.inodes.get(at).parent {
		if at == noSlot {
			return p, syscall.ENOENT
		}
		p.changedAt = max(p.changedAt, s.inodes.page(at).changedAt)
	}
	p.entry = p.at
	return p, nil
}

// ownsDraft reports whether a pin or another draft is that of a session of the same tenant.
func (v View) ownsDraft(row slot) bool {
	session := v.state.sessions[draftOwner(v.state.inodes.name(row))]
	return v.Root == "" || session != nil && session.root == v.Root
}

// DraftBlock returns the block of an extent in one of the caller's drafts, or 0.
func (v View) DraftBlock(id ident.Inode, index layout.Index) ident.Block {
	n := v.state.inodes.get(slot(id))
	if n.kind() != draft || n.id(slot(id)) != id || index < 0 || !v.ownsDraft(slot(id)) {
		return 0
	}
	return v.state.extents.get(slot(id), index).Block
}

// resolve walks a path as POSIX does, from the inode at or else from the root. With
// makeParents, missing directories are no error: they are listed for the caller to create.
func (v View) resolve(at ident.Inode, path string, link lastLink, makeParents bool) (place, error) {
	root, err := v.root()
	if err == nil && at == 0 && v.Bucket != "" {
		return v.checked(v.inBucket(root, path, makeParents))
	}
	start := root
	if err == nil && at != 0 && !strings.HasPrefix(path, "/") {
		if start, err = v.findInode(at, root); path == "" {
			return v.checked(start, err)
		}
		if err == nil && v.state.in(start.in).inode(start.at).kind() != Directory {
			err = syscall.ENOTDIR
		}
	}
	if err != nil {
		return place{}, err
	}
	return v.checked(v.walk(root.at, start, path, link, makeParents))
}

// existing resolves a path that must name something.
func (v View) existing(at ident.Inode, path string, link lastLink) (place, error) {
	p, err := v.resolve(at, path, link, false)
	switch {
	case err != nil:
		return p, err
	case p.at == noSlot:
		return p, syscall.ENOENT
	case p.slash && v.state.in(p.in).inode(p.at).kind() != Directory:
		return p, syscall.ENOTDIR
	}
	return p, nil
}

// vacant resolves the path at which something other than a directory is to be created.
func (v View) vacant(at ident.Inode, path string) (place, error) {
	p, err := v.resolve(at, path, keepLink, false)
	switch {
	case err != nil:
		return p, err
	case p.at != noSlot:
		return p, syscall.EEXIST
	case p.slash:
		return p, syscall.ENOENT
	}
	return p, nil
}
