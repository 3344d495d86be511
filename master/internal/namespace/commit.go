package namespace

import (
	"fmt"
	"slices"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/layout"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// maxUpdateExtents limits one in-place update to 256 GiB, because all of its extents go into one log record.
const maxUpdateExtents = 1 << 18

// Draft is a session's own number for a file that it has not committed yet.
type Draft uint64

// Contents describes the bytes that a commit gives a file: the extents of Draft, if that is not zero,
// overlaid with Extents.
type Contents struct {
	Size    int64
	Layout  layout.Layout
	Draft   Draft
	Stages  int64 // how many calls of Stage built the draft
	Extents []Extent
}

// Replace is a commit that creates a file or replaces it as a whole.
type Replace struct {
	Path       string
	IfAbsent   bool
	FollowLink bool // even with IfAbsent
	IfVersion  ident.Version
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
	Contents
}

func draftPrefix(session ident.Session) string { return fmt.Sprintf("%016x-", uint64(session)) }

func (c Change) draftName(d Draft) string {
	return fmt.Sprintf("%s%x", draftPrefix(c.session.ID), uint64(d))
}

// Stage adds extents to a draft, and creates the draft if it does not exist. If truncate is not nil, the
// draft is first cut to that size.
func (c Change) Stage(d Draft, l layout.Layout, truncate *int64, extents []Extent) error {
	if d == 0 || truncate != nil && (*truncate < 0 || *truncate > layout.MaxFileSize) {
		return fserr.ErrInvalid
	}
	if err := c.checkExtents(Contents{Size: layout.MaxFileSize, Layout: l, Extents: extents}); err != nil {
		return err
	}
	at := c.names.child(draftsSlot, c.draftName(d))
	if at == noSlot {
		if err := c.checkRoom(1); err != nil {
			return err
		}
		n := c.newInode(draft, 0, Owner{}, 0)
		n.setLayout(l)
		at = c.create(draftsSlot, c.draftName(d), n)
	} else if c.inodes.get(at).layout() != l {
		return fserr.New(fserr.ErrInvalid, "the draft has another layout")
	}
	c.edit(at, func(n *inode) {
		n.mtime++ // a draft needs no mtime, so the field counts its stages
		if truncate != nil {
			c.extents.truncate(at, *truncate)
			n.size = min(n.size, *truncate)
		}
		for _, e := range extents {
			c.extents.set(at, e.Index, e.BlockRef)
			n.size = max(n.size, l.Extent(e.Index).Offset+int64(e.Length))
		}
	})
	return nil
}

// Discard drops a draft, if it exists.
func (c Change) Discard(d Draft) {
	if at := c.names.child(draftsSlot, c.draftName(d)); at != noSlot {
		c.dropDraft(at)
	}
}

// Replace gives the path a new inode, which inherits the mode and owner of any file that it replaces. A
// draft's inode is simply moved into place, so committing a huge file logs no more than a small one.
func (c Change) Replace(r Replace) (Outcome, error) {
	link := followLink
	if r.IfAbsent && !r.FollowLink {
		link = keepLink
	}
	p, err := c.names.resolve(r.Path, link, true)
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
	}
	at, err := c.checkContents(r.Contents)
	if err == nil {
		err = c.checkRoom(len(p.missing) + 1)
	}
	if err != nil {
		return Outcome{}, err
	}

	n := c.newInode(File, defaultFileMode, c.session.Owner, c.now)
	Attrs{Mode: r.CreateMode}.applyTo(&n)
	if p.at != noSlot {
		n.kindMode, n.owner = old.kindMode, old.owner
		c.destroy(p.at)
	}
	dir := c.makeParents(p, defaultDirMode)
	if at == noSlot {
		at = c.create(dir, p.name, n)
	} else {
		c.move(at, dir, p.name)
	}
	c.edit(at, func(file *inode) { file.kindMode, file.owner = n.kindMode, n.owner })
	return c.fill(at, n.version, r.Contents, r.Attrs), nil
}

// Update fails with a conflict unless the file is still at the version given.
func (c Change) Update(u Update) (Outcome, error) {
	p, err := c.names.byInode(u.Inode)
	n := c.inodes.get(p.at)
	switch {
	case err != nil:
		return Outcome{}, err
	case n.kind() != File:
		return Outcome{}, syscall.EISDIR
	case n.version != u.Version:
		return Outcome{}, fserr.ErrConflict
	case u.Keep < 0 || u.Keep > min(u.Size, n.size) || u.Keep > 0 && u.Layout != n.layout():
		return Outcome{}, fserr.New(fserr.ErrInvalid, "the bytes to keep do not fit the file")
	}
	source, err := c.checkContents(u.Contents)
	if err != nil {
		return Outcome{}, err
	}
	var staged []Extent
	for e := range c.extents.from(source, 0) {
		if staged = append(staged, e); len(staged) > maxUpdateExtents {
			return Outcome{}, fserr.New(syscall.EFBIG,
				"one update may change %d extents of 1 MiB; call Sync more often", maxUpdateExtents)
		}
	}
	if source != noSlot {
		c.destroy(source) // first, so that no block ever has two owners
	}
	c.extents.truncate(p.at, u.Keep)
	u.Extents = slices.Concat(staged, u.Extents)
	return c.fill(p.at, ident.Version(c.ids.draw(1)), u.Contents, u.Attrs), nil
}

func (c Change) fill(at slot, version ident.Version, contents Contents, attrs Attrs) (o Outcome) {
	c.edit(at, func(n *inode) {
		n.size, n.version, n.mtime = contents.Size, version, c.now
		n.setLayout(contents.Layout)
		attrs.applyTo(n)
		for _, e := range contents.Extents {
			c.extents.set(at, e.Index, e.BlockRef)
		}
		o = Outcome{Inode: n.id(at), Version: version}
	})
	return o
}

// checkContents returns the slot of the draft, if the contents name one.
func (c Change) checkContents(contents Contents) (slot, error) {
	if err := c.checkExtents(contents); err != nil || contents.Draft == 0 {
		return noSlot, err
	}
	at := c.names.child(draftsSlot, c.draftName(contents.Draft))
	switch n := c.inodes.get(at); {
	case at == noSlot || int64(n.mtime) != contents.Stages:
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
	case contents.Size < 0 || !l.Valid() || l.High != layout.MaxExponent ||
		len(contents.Extents) > wire.MaxRequestExtents:
		return fserr.New(fserr.ErrInvalid, "bad size, layout or number of extents")
	}
	previous := layout.Index(-1)
	for i, e := range contents.Extents {
		if e.Index <= previous || e.Index >= l.Count(contents.Size) {
			return fserr.New(fserr.ErrInvalid, "extent %d is out of order or past the end of the file", e.Index)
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
