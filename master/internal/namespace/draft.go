package namespace

import (
	"fmt"
	"strconv"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/layout"
)

// maxSessionDrafts bounds the work of ending a session, which is one step.
const maxSessionDrafts = 16_384

// Draft is a session's own number for something that it holds without a
// name: a file that it has not committed yet, a clone that is not finished, or a pin.
type Draft uint64

const draftPrefixDigits = 16

func draftPrefix(session ident.Session) string { return fmt.Sprintf("%016x-", uint64(session)) }

// draftOwner returns the session in a draft's name, which is 0 for an orphan.
func draftOwner(name []byte) ident.Session {
	id, _ := strconv.ParseUint(string(name[:min(len(name), draftPrefixDigits)]), 16, 64)
	return ident.Session(id)
}

func (c Change) draftName(d Draft) string {
	return fmt.Sprintf("%s%x", draftPrefix(c.session.ID), uint64(d))
}

func (c Change) checkNewDraft(d Draft) error {
	switch {
	case d == 0 || c.names.child(draftsSlot, c.draftName(d)) != noSlot:
		return fserr.New(fserr.ErrInvalid, "the number of the draft is zero, or in use")
	case c.names.drafts[c.session.ID] >= maxSessionDrafts:
		return fserr.New(syscall.EBUSY,
			"a client may have %d pinned files, large writes and clones at once; close some", maxSessionDrafts)
	}
	return c.checkRoom(2)
}

// Stage is a change to a draft of a file. Truncate, if it is not nil, and Hole are applied before Extents are added.
type Stage struct {
	Draft    Draft
	Layout   layout.Layout
	Truncate *int64
	Hole     Hole
	Extents  []Extent
	// Share, if not nil, stands in for the extents. The first becomes the draft's extent ShareAt.
	Share   *Share
	ShareAt layout.Index
	// ForPath or ForInode is the file that the draft is for, if the client says.
	ForPath  string
	ForInode ident.Inode
}

// Stage creates the draft if it does not exist. The outcome has its inode.
func (c Change) Stage(s Stage) (Outcome, error) {
	if s.Truncate != nil && (*s.Truncate < 0 || *s.Truncate > layout.MaxFileSize) {
		return Outcome{}, fserr.ErrInvalid
	}
	contents := Contents{Size: layout.MaxFileSize, Layout: s.Layout, Extents: s.Extents, Holes: []Hole{s.Hole}}
	if err := c.checkExtents(contents); err != nil {
		return Outcome{}, err
	}
	if s.Share != nil {
		var err error
		if s.Extents, err = c.movedExtents(*s.Share, s.ShareAt, contents); err != nil {
			return Outcome{}, err
		}
	}
	at := c.names.child(draftsSlot, c.draftName(s.Draft))
	if at == noSlot {
		if err := c.checkNewDraft(s.Draft); err != nil {
			return Outcome{}, err
		}
	} else if n := c.inodes.get(at); n.kind() != draft || n.layout() != s.Layout {
		return Outcome{}, fserr.New(fserr.ErrInvalid, "the draft is of another kind, or has another layout")
	}
	if err := c.checkCouldFit(at, s); err != nil {
		return Outcome{}, err
	}
	if at == noSlot {
		n := c.newInode(draft, 0, Owner{})
		n.mtime = 0
		n.setLayout(s.Layout)
		at = c.create(draftsSlot, c.draftName(s.Draft), n)
	}
	c.edit(at, func(n *inode) {
		n.mtime++ // a draft needs no mtime, so the field counts its stages
		if s.Truncate != nil {
			c.extents.truncate(at, *s.Truncate)
			n.size = min(n.size, *s.Truncate)
		}
		c.extents.punch(at, s.Hole)
		for _, e := range s.Extents {
			c.extents.set(at, e.Index, e.BlockRef)
			n.size = max(n.size, s.Layout.Extent(e.Index).Offset+int64(e.Length))
		}
	})
	return Outcome{Inode: c.outcome(at).Inode}, nil
}

// checkCouldFit stops a large write early if its commit would exceed a quota even after
// freeing all of the old file. Drafts do not count against a quota; only the commit decides.
func (c Change) checkCouldFit(draft slot, s Stage) (err error) {
	if len(c.inodes.volumes) == 0 || len(s.Extents) == 0 {
		return nil
	}
	// The commit may follow a symbolic link or replace it, and the client does not say which.
	for _, link := range []lastLink{keepLink, followLink} {
		p, unresolved := c.view.resolve(s.ForInode, s.ForPath, link, true)
		if unresolved != nil {
			return nil // the commit will say what is wrong
		}
		if p.at != noSlot {
			p.dir = c.inodes.get(p.at).parent
		}
		growth := c.extents.storedAfter(draft, layout.MaxFileSize, nil, s.Extents) - c.extents.stored(p.at)
		if err = c.admit(p.dir, 0, growth); err == nil || c.inodes.get(p.at).kind() != Symlink {
			break
		}
	}
	return err
}

// Discard drops a draft, if it exists.
func (c Change) Discard(d Draft) {
	if at := c.names.child(draftsSlot, c.draftName(d)); at != noSlot {
		c.dropDraft(at)
	}
}
