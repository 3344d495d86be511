package namespace

import (
	"cmp"
	"slices"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/layout"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	// maxUpdateExtents limits one in-place update to 256 GiB, because all of its extents go into one log record.
	maxUpdateExtents = 1 << 18
	// maxRewriteBytes is up to how large a draft is copied into the file that it replaces, although it need not be.
	maxRewriteBytes = 1 << 30
)

// Contents describes the bytes that a commit gives a file: the extents of Draft, if that is not zero,
// overlaid with Extents.
type Contents struct {
	Size    int64
	Layout  layout.Layout
	Draft   Draft
	Stages  int64 // how many calls of Stage built the draft
	Extents []Extent
	// Holes are punched into the bytes that an Update keeps. They are in order, and do not overlap.
	Holes []Hole
}

// Replace is a commit that creates a file or replaces it as a whole.
type Replace struct {
	Path       string
	IfAbsent   bool
	FollowLink bool // even with IfAbsent
	IfVersion  ident.Version
	// Unlink takes the name away from what has it, as a rename would, and follows no symbolic link.
	Unlink     bool
	CreateMode *Mode
	Attrs      Attrs
	Contents
}

// Update is a commit that changes a file in place: it keeps the first Keep
// bytes and lays the contents over them.
type Update struct {
	Inode   ident.Inode
	Version ident.Version
	Keep    int64
	Attrs   Attrs
	// Share, if not nil, stands in for the extents of the contents.
	Share *Share
	Contents
}

var errNotAFile = fserr.New(fserr.ErrInvalid, "it is not a regular file")

// Replace rewrites a file that exists, as opening it with O_TRUNC would: its number, its other names and
// its attributes stay. Only for a huge draft and a file that the path names by its one name does the
// draft's inode take the file's place and attributes instead, so that the commit logs no more than that
// of a small file.
func (c Change) Replace(r Replace) (Outcome, error) {
	r.IfAbsent = r.IfAbsent || c.reserved != 0
	link := followLink
	if r.IfAbsent && !r.FollowLink || r.Unlink {
		link = keepLink
	}
	p, err := c.view.resolve(c.view.At, r.Path, link, true)
	old := *c.inodes.get(p.at)
	switch {
	case err != nil:
		return Outcome{}, err
	case p.slash && p.isEntry():
		return Outcome{}, syscall.EISDIR
	case r.IfAbsent && p.at != noSlot:
		return Outcome{}, syscall.EEXIST
	case old.kind() == Directory:
		return Outcome{}, syscall.EISDIR
	case r.IfVersion != 0 && p.at == noSlot:
		return Outcome{}, syscall.ENOENT
	case r.IfVersion != 0 && old.version != r.IfVersion:
		return Outcome{}, fserr.ErrConflict
	case p.at != noSlot && (old.kind() != File && !r.Unlink || r.Unlink && !p.isEntry()):
		return Outcome{}, errNotAFile
	}
	source, err := c.checkContents(r.Contents)
	if err != nil {
		return Outcome{}, err
	}
	rewrites := p.at != noSlot && !r.Unlink
	if rewrites && (c.inodes.get(source).size <= maxRewriteBytes || p.entry != p.at || !p.isEntry()) {
		return c.update(p.at, source, 0, r.Contents, r.Attrs)
	}
	entries := int64(len(p.missing))
	if p.at == noSlot {
		entries++
	}
	growth := c.extents.storedAfter(source, r.Size, nil, r.Extents) - c.freedWith(p)
	if err := cmp.Or(c.names.checkDepth(p, 0), c.admit(p.dir, entries, growth)); err != nil {
		return Outcome{}, err
	}
	if c.reserved != 0 {
		if r.Extents, err = c.takeExtents(source, r.Extents); err != nil {
			return Outcome{}, err
		}
		c.dropSource(source)
		source = noSlot
	}

	n := c.newInode(File, *cmp.Or(r.CreateMode, new(Mode(defaultFileMode))), c.session.Owner)
	if rewrites {
		n.kindMode, n.owner = old.kindMode, old.owner
		r.Attrs.AccessTime = cmp.Or(r.Attrs.AccessTime, new(c.inodes.times(p.at).Access))
		r.Attrs.Xattrs = cmp.Or(r.Attrs.Xattrs, new(c.xattrs.sets[c.inodes.extras(p.at).xattrs]))
	}
	if rewrites {
		c.dropEntry(p.entry)
	} else if p.at != noSlot {
		c.unlink(p.entry)
	}
	at := source
	if source == noSlot {
		at = c.add(p, n, defaultDirMode)
	} else {
		c.inodes.get(at).version = n.version // before it is in the tree, where snapshots go by that
		c.move(at, c.makeParents(p, defaultDirMode), p.name)
		c.edit(at, func(file *inode) { file.kindMode, file.owner, file.mtime = n.kindMode, n.owner, n.mtime })
	}
	return c.fill(at, n.version, layout.MaxFileSize, r.Contents, r.Attrs), nil
}

// freedWith returns the bytes that go if a name is taken away.
func (c Change) freedWith(p place) int64 {
	if len(c.names.links[p.at].rows) > 1 {
		return 0
	}
	return c.extents.stored(p.at)
}

// Update fails with a conflict unless the file is still at the version given, or a lease stands in for that.
func (c Change) Update(u Update) (Outcome, error) {
	p, err := c.view.byInode(u.Inode)
	n := c.inodes.get(p.at)
	switch {
	case err != nil:
		return Outcome{}, err
	case n.kind() == Directory || n.kind() == Symlink:
		return Outcome{}, syscall.EISDIR
	case n.kind() != File:
		return Outcome{}, errNotAFile
	case n.version != u.Version && !c.leased:
		return Outcome{}, fserr.ErrConflict
	case u.Keep < 0 || u.Keep > min(u.Size, n.size) || u.Keep > 0 && u.Layout != n.layout():
		return Outcome{}, fserr.New(fserr.ErrInvalid, "the bytes to keep do not fit the file")
	}
	source, err := c.checkContents(u.Contents)
	if err == nil && u.Share != nil {
		u.Extents, err = c.sharedExtents(*u.Share, u.Contents)
	}
	if err != nil {
		return Outcome{}, err
	}
	return c.update(p.at, source, u.Keep, u.Contents, u.Attrs)
}

// update gives the file at new contents. source is the slot of their draft, if they have one.
func (c Change) update(at, source slot, keep int64, contents Contents, attrs Attrs) (_ Outcome, err error) {
	if contents.Extents, err = c.takeExtents(source, contents.Extents); err != nil {
		return Outcome{}, err
	}
	if len(c.inodes.volumes) > 0 {
		growth := c.extents.storedAfter(at, keep, contents.Holes, contents.Extents) - c.extents.stored(at)
		if err := c.admit(c.inodes.get(at).parent, 0, growth); err != nil {
			return Outcome{}, err
		}
	}
	c.dropSource(source)
	return c.fill(at, ident.Version(c.ids.draw(1)), keep, contents, attrs), nil
}

// takeExtents returns the extents of a draft, overlaid with others, in order.
func (c Change) takeExtents(source slot, others []Extent) ([]Extent, error) {
	if source == noSlot {
		return others, nil
	}
	all := slices.Clone(others)
	for e := range c.extents.from(source, 0) {
		if all = append(all, e); len(all) > maxUpdateExtents+len(others) {
			return nil, fserr.New(syscall.EFBIG,
				"one update may change %d extents of 1 MiB; call Sync more often", maxUpdateExtents)
		}
	}
	slices.SortStableFunc(all, func(a, b Extent) int { return cmp.Compare(a.Index, b.Index) })
	return slices.CompactFunc(all, func(a, b Extent) bool { return a.Index == b.Index }), nil
}

// dropSource frees a draft whose extents are about to go to a file.
func (c Change) dropSource(source slot) {
	if source != noSlot {
		c.destroy(source)
	}
}

// fill keeps that many of a file's bytes, and lays the contents over them.
func (c Change) fill(at slot, version ident.Version, keep int64, contents Contents, attrs Attrs) Outcome {
	c.edit(at, func(n *inode) {
		if keep < n.size {
			c.extents.truncate(at, keep)
		}
		for _, hole := range contents.Holes {
			c.extents.punch(at, hole)
		}
		n.size, n.version = contents.Size, version
		n.setLayout(contents.Layout)
		for _, e := range contents.Extents {
			c.extents.set(at, e.Index, e.BlockRef)
		}
	})
	now := c.now
	attrs.ModTime, attrs.Digest = cmp.Or(attrs.ModTime, &now), cmp.Or(attrs.Digest, new(Digest))
	c.setAttrs(at, attrs)
	return c.outcome(at)
}

// checkContents returns the slot of the draft, if the contents name one.
func (c Change) checkContents(contents Contents) (slot, error) {
	if err := c.checkExtents(contents); err != nil || contents.Draft == 0 {
		return noSlot, err
	}
	at := c.names.child(draftsSlot, c.draftName(contents.Draft))
	switch n := c.inodes.get(at); {
	case n.kind() != draft || int64(n.mtime) != contents.Stages:
		return noSlot, fserr.New(fserr.ErrUnavailable,
			"the master does not have all that was written to the file, as after a restore; write it again")
	case n.layout() != contents.Layout || n.size > contents.Size:
		return noSlot, fserr.New(fserr.ErrInvalid, "the draft does not fit the file")
	}
	return at, nil
}

func (c Change) checkExtents(contents Contents) error {
	l := contents.Layout
	switch {
	case contents.Size > layout.MaxFileSize:
		return fserr.New(syscall.EFBIG, "a file may have 1 PiB")
	case contents.Size < 0 || !l.Valid() || l.High != layout.MaxExponent && c.format < format2 ||
		len(contents.Extents) > wire.MaxRequestExtents || len(contents.Holes) > wire.MaxRequestHoles:
		return fserr.New(fserr.ErrInvalid, "bad size, layout or number of extents")
	}
	var holesEnd layout.Index
	for _, hole := range contents.Holes {
		if hole.First < holesEnd || hole.End < hole.First || hole.End > maxExtents {
			return fserr.New(fserr.ErrInvalid, "the holes are out of order, or past the end of any file")
		}
		holesEnd = hole.End
	}
	previous := layout.Index(-1)
	for i, e := range contents.Extents {
		if e.Index <= previous || e.Index >= l.Count(contents.Size) {
			return fserr.New(fserr.ErrInvalid, "extent %d is out of order or past the end of the file", e.Index)
		}
		if e.Index >= maxExtents {
			return fserr.New(syscall.EFBIG, "a file may have %d extents; copy it to give it larger ones", maxExtents)
		}
		if x := l.Extent(e.Index); e.Length == 0 || int64(e.Length) > min(int64(x.Length), contents.Size-x.Offset) {
			return fserr.New(fserr.ErrInvalid, "extent %d cannot have %d bytes", e.Index, e.Length)
		}
		if set, ok := c.sets[e.Set]; !ok || set.Sealed || !c.session.mayCommit(e.BlockRef) {
			return fserr.ErrGrantClosed
		}
		sameBlock := func(other Extent) bool { return other.Block == e.Block }
		if c.extents.live.has(e.Block) || slices.ContainsFunc(contents.Extents[:i], sameBlock) {
			return fserr.New(fserr.ErrInvalid, "block %d already belongs to a file", e.Block)
		}
		previous = e.Index
	}
	return nil
}
