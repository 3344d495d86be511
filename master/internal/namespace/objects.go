package namespace

import (
	"cmp"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// This file has what lets paths serve as the keys of S3.

// Digest is a client's word on a file's bytes, such as their hash. Any later change of the bytes removes it.
type Digest string

// implied is the digest of a directory that exists only for the sake of what is in it.
const implied Digest = wire.ImpliedDigest

func (e editor) setDigest(at slot, d Digest) {
	e.keep(at)
	x := e.inodes.extras(at)
	x.digest = d
	e.inodes.setExtras(at, x)
}

// inBucket resolves a path in the view's bucket, which must exist. It follows no symbolic link.
func (v View) inBucket(root place, path string, makeParents bool) (place, error) {
	bucket, err := v.walk(root.at, root, v.Bucket, keepLink, false)
	if err != nil || v.state.inodes.get(bucket.at).kind() != Directory {
		return place{}, syscall.ENOENT
	}
	if path == "" {
		return bucket, nil
	}
	return v.walk(bucket.at, bucket, path, keepLink, makeParents)
}

// RemoveKey removes a regular file, or with a final slash a directory. If that has entries, it only becomes implied.
// Implied directories that are left empty go too. If version is not zero, the file must have it.
func (c Change) RemoveKey(path string, version ident.Version) error {
	p, err := c.view.existing(c.view.At, path, keepLink)
	switch n := c.inodes.get(p.at); {
	case err != nil:
		return err
	case !p.isEntry() || n.kind() != File && (n.kind() != Directory || !p.slash):
		return syscall.ENOENT
	case cmp.Or(version, n.version) != n.version:
		return fserr.ErrConflict
	case c.names.dirs[p.at] != nil:
		c.setDigest(p.at, implied)
		c.stamp(p.at)
		return nil
	case c.inodes.isVolume(p.at):
		return errIsVolume
	}
	c.unlink(p.entry)
	for c.names.dirs[p.dir] == nil && c.view.isImplied(p.dir) {
		parent := c.inodes.get(p.dir).parent
		c.dropEntry(p.dir)
		p.dir = parent
	}
	c.touch(p.dir)
	return nil
}

// isImplied is false of the directories that the view starts from, which must stay.
func (v View) isImplied(dir slot) bool {
	if v.state.inodes.extras(dir).digest != implied || v.state.inodes.isVolume(dir) {
		return false
	}
	v.footprint = nil
	start, err := v.resolve(0, "", keepLink, false)
	return err == nil && start.at != dir && v.state.names.within(dir, start.at)
}

// Key adds the further directories that RemoveKey would change.
func (f *Footprint) Key(at ident.Inode, path string) {
	p, err := f.view.resolve(at, path, keepLink, false)
	s := f.view.state
	for dir := p.dir; err == nil && f.view.isImplied(dir) && s.names.dirs[dir].hasOneEntry(); {
		dir = s.inodes.get(dir).parent
		f.note(dir, Changes)
	}
}

func (d *directory) hasOneEntry() bool {
	return d != nil && len(d.chunks) == 1 && len(d.chunks[0]) == 1
}
