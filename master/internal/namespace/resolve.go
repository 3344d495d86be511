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
	typed := len(path) // how many bytes at the end of path are the caller's, not a link's
	for links := 0; !onlySlashes(path); {
		if p.name, path, err = nextName(path); err != nil {
			return p, err
		}
		last, fromLink := onlySlashes(path), len(path) >= typed
		typed = min(typed, len(path))
		p.slash = last && path != ""
		v.footprint.note(p.dir, Reads)
		p.entry = x.step(root, p.dir, p.name)
		if p.at = x.follow(p.entry); p.at == noSlot {
			if last {
				return p, nil
			}
			if !makeParents || fromLink {
				return p, syscall.ENOENT
			}
			return p, p.addMissing(path)
		}
		p.changedAt = max(p.changedAt, x.inodes.page(p.entry).changedAt, x.inodes.page(p.at).changedAt)
		switch kind := x.inodes.get(p.at).kind(); {
		case kind == Symlink && v.Bucket == "" && (!last || link == followLink || link == followBeforeSlash && p.slash):
			if links++; links > maxLinks {
				return p, syscall.ELOOP
			}
			path = x.inodes.targets[p.at] + path
			if path[0] == '/' {
				p.dir = root
			}
			p.at, p.entry, p.name = p.dir, p.dir, ""
		case last:
		case kind == Directory:
			p.dir = p.at
		default:
			return p, syscall.ENOTDIR
		}
	}
	return p, nil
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
