package namespace

import (
	"slices"
	"strings"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// maxLinks is how many symbolic links one path may lead through, as on Linux.
const maxLinks = 40

// lastLink says whether to follow a symbolic link that is the last element of a path.
type lastLink int

const (
	keepLink lastLink = iota
	followBeforeSlash
	followLink
)

// place is the result of resolving a path.
type place struct {
	dir     slot     // the last directory on the way that exists
	missing []string // the directories between dir and name
	name    string   // empty for the root
	at      slot     // the inode, or noSlot if nothing has that name
	entry   slot     // the row that holds the name, which is at itself unless that is a hard link
	slash   bool     // the path ends in a slash
	in      tree     // of at and entry
	// changedAt is the last record that can have changed where the path leads.
	changedAt Seq
}

// isEntry reports whether the path ends in a name that a directory can hold.
func (p place) isEntry() bool { return p.name != "" && p.name != "." && p.name != ".." }

func nextName(path string) (name, rest string, err error) {
	path = strings.TrimLeft(path, "/")
	end := strings.IndexByte(path, '/')
	if end < 0 {
		end = len(path)
	}
	if end > wire.MaxNameLength {
		return "", "", fserr.New(syscall.ENAMETOOLONG,
			"a name may have %d bytes, and one has %d", wire.MaxNameLength, end)
	}
	return path[:end], path[end:], nil
}

func onlySlashes(s string) bool { return strings.TrimLeft(s, "/") == "" }

// following returns how a call that may be told not to follow a symbolic link treats one.
func following(follow bool) lastLink {
	if follow {
		return followLink
	}
	return followBeforeSlash
}

// walk follows a path from the directory start. Nothing leads above root: an
// absolute path or link starts there, and ".." stays there.
func (v View) walk(root slot, start place, path string, link lastLink, makeParents bool) (p place, err error) {
	x := &v.state.names
	if err := fserr.CheckPath(path); err != nil {
		return p, err
	}
	p.dir, p.at, p.entry, p.changedAt = start.at, start.at, start.at, start.changedAt
	p.in = start.in
	dirIn := start.in
	typed := len(path) // how many bytes at the end of path are the caller's, not a link's
	for links := 0; !onlySlashes(path); {
		if p.name, path, err = nextName(path); err != nil {
			return p, err
		}
		last, fromLink := onlySlashes(path), len(path) >= typed
		typed = min(typed, len(path))
		p.slash = last && path != ""
		if v.step(root, dirIn, &p); p.at == noSlot {
			if last {
				return p, nil
			}
			if !makeParents || fromLink {
				return p, syscall.ENOENT
			}
			return p, p.addMissing(path)
		}
		row := v.state.in(p.in).row(p.at)
		switch kind := x.inodes.get(row).kind(); {
		case kind == Symlink && v.Bucket == "" && (!last || link == followLink || link == followBeforeSlash && p.slash):
			if links++; links > maxLinks {
				return p, syscall.ELOOP
			}
			path = x.inodes.targets[row] + path
			if path[0] == '/' {
				p.dir, dirIn = root, tree{}
			}
			p.at, p.entry, p.name, p.in = p.dir, p.dir, "", dirIn
		case last:
		case kind == Directory:
			p.dir, dirIn = p.at, p.in
		default:
			return p, syscall.ENOTDIR
		}
	}
	return p, nil
}

// step finds p.name in p.dir, which is in the tree in.
func (v View) step(root slot, in tree, p *place) {
	s := v.state
	if !in.isLive() {
		p.in, p.entry = s.dotSnapshots().stepInSnapshots(in, p.dir, p.name)
		p.at = s.in(p.in).follow(p.entry)
		return
	}
	v.footprint.note(p.dir, Reads)
	p.in, p.entry = in, s.names.step(root, p.dir, p.name)
	if p.at = s.names.follow(p.entry); p.at != noSlot {
		p.changedAt = max(p.changedAt, s.inodes.page(p.entry).changedAt, s.inodes.page(p.at).changedAt)
	} else if p.in.isIndex = s.dotSnapshots().isIndexName(p.dir, p.name); p.in.isIndex && v.Bucket == "" {
		// A key of S3 finds nothing there: the right to read a bucket is not one to read what was deleted from it.
		p.at, p.entry = p.dir, p.dir
	}
}

func (x *nameIndex) step(root, dir slot, name string) slot {
	switch {
	case name == ".", name == ".." && dir == root:
		return dir
	case name == "..":
		return x.inodes.get(dir).parent
	default:
		return x.child(dir, name)
	}
}

// addMissing finishes a path of which p.name is the first part that does not exist.
func (p *place) addMissing(path string) error {
	for !onlySlashes(path) {
		name, rest, err := nextName(path)
		switch {
		case err != nil:
			return err
		case name == "..":
			return syscall.ENOENT
		case name != ".":
			p.missing, p.name = append(p.missing, p.name), name
		}
		path, p.slash = rest, rest != "" || name == "."
	}
	return nil
}

// within reports whether at is ancestor or lies below it.
func (x *nameIndex) within(at, ancestor slot) bool {
	for at != noSlot && at != ancestor {
		at = x.inodes.get(at).parent
	}
	return at == ancestor
}

// path returns the path from root to an entry below it.
func (x *nameIndex) path(at, root slot) string {
	var names []string
	for ; at != root; at = x.inodes.get(at).parent {
		names = append(names, string(x.inodes.name(at)))
	}
	slices.Reverse(names)
	return "/" + strings.Join(names, "/")
}
