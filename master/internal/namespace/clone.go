package namespace

import (
	"cmp"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
)

// These are variables so that tests can make the steps tiny.
var (
	// cloneRows is about how many rows one step of a clone writes.
	cloneRows = 4096
	// wholeExtents is how many extents of one file a step copies in any case. A file of
	// up to that many is thus cloned at one instant, however often it changes.
	wholeExtents = 8192
)

var errCloneConflict = fserr.New(fserr.ErrConflict, "a large file changed while it was being cloned; try again")

// Clone is one step of copying a file or a tree without copying a block.
type Clone struct {
	From, To string
	Draft    Draft
	// Resume is set in every step but the first.
	Resume   bool
	IfAbsent bool
}

// Clone builds the copy in a draft, a bounded part in each call, and gives it its name in the last. Nobody
// sees a part of it. Until then the outcome has the source's inode and no version. A failure drops the draft.
//
// Entries are copied depth first and in the order of their names. So the last entry of each directory in the
// draft shows where to go on, and a step needs no state of its own, not even after a failover.
func (c Change) Clone(r Clone) (_ Outcome, err error) {
	copied := c.names.child(draftsSlot, c.draftName(r.Draft))
	if !r.Resume {
		if err := c.checkNewDraft(r.Draft); err != nil {
			return Outcome{}, err
		}
	} else if kind := c.inodes.get(copied).kind(); kind != Directory && kind != cloning {
		return Outcome{}, fserr.New(fserr.ErrUnavailable, "the master no longer has the unfinished clone; try again")
	}
	defer func() {
		if err != nil && copied != noSlot {
			c.dropDraft(copied)
		}
	}()
	from, err := c.view.reading().existing(c.view.At, r.From, followBeforeSlash)
	if err != nil {
		return Outcome{}, err
	} else if from.in.isIndex {
		return Outcome{}, fserr.New(fserr.ErrInvalid, "name one of the snapshots in it")
	}
	// Checking with the source in place of its copy refuses a clone that cannot fit before any work is done.
	source := c.in(from.in)
	_, err = c.cloneTarget(r, source.row(from.at))
	if err == nil {
		err = c.checkRoom(cloneRows + 1)
	}
	if err != nil {
		return Outcome{}, err
	}

	k := &cloner{editor: c.editor, source: source, rows: cloneRows}
	if copied == noSlot {
		copied = k.begin(from.at, draftsSlot, c.draftName(r.Draft))
	}
	done, err := k.resume(from.at, copied)
	if err != nil || !done {
		return Outcome{Inode: source.number(from.at)}, err
	}
	to, err := c.cloneTarget(r, copied)
	if err != nil {
		return Outcome{}, err
	}
	if to.at != noSlot {
		c.unlink(to.entry)
	}
	c.renew(copied)
	c.move(copied, c.makeParents(to, defaultDirMode), to.name)
	return c.outcome(copied), nil
}

// cloneTarget checks that a tree like that at may take the clone's name.
func (c Change) cloneTarget(r Clone, at slot) (place, error) {
	isDir, weight := c.inodes.get(at).kind() == Directory, c.names.treeWeight(at)
	to, err := c.view.resolve(c.view.ToAt, r.To, keepLink, true)
	switch {
	case err != nil:
		return to, err
	case to.at != noSlot && (r.IfAbsent || isDir || !to.isEntry()):
		return to, syscall.EEXIST
	case c.inodes.get(to.at).kind() == Directory, to.slash && !isDir:
		return to, syscall.EISDIR
	}
	entries := max(weight.entries(), 1) + int64(len(to.missing))
	if to.at != noSlot {
		entries--
	}
	growth := weight.stored - c.freedWith(to)
	return to, cmp.Or(c.names.checkDepth(to, c.names.height(at)), c.admit(to.dir, entries, growth))
}

type cloner struct {
	editor
	source past
	rows   int // that this step may still write
	depth  int // of the directory that is being filled
}

// begin copies an inode without its entries or extents. A file is of the kind cloning until it has them all,
// and meanwhile keeps the version of its source where its modification time will be.
func (k *cloner) begin(source, dir slot, name string) slot {
	source = k.source.row(source)
	from := *k.inodes.get(source)
	n := k.newInode(from.kind(), from.mode(), from.owner)
	if n.exponents = from.exponents; from.kind() == File {
		n.set(cloning, from.mode())
		n.mtime = Time(from.version)
	} else {
		n.size = from.size
	}
	at := k.create(dir, name, n)
	if from.kind() == Symlink {
		k.inodes.targets[at] = k.inodes.targets[source]
		k.log.pending.bulk += int(n.size)
		k.rows -= int(n.size) / (4 * rowBytes)
	}
	if from.kind() != File {
		k.copyAttrs(source, at)
	}
	k.log.pending.bulk += len(name)
	k.rows -= rowCost(k.depth)
	return at
}

// resume copies more of source into its copy at, and reports whether that is now complete.
func (k *cloner) resume(source, at slot) (done bool, err error) {
	if kind := k.inodes.get(at).kind(); kind == cloning {
		return k.resumeFile(source, at)
	} else if kind != Directory {
		return true, nil
	}
	k.depth++
	defer func() { k.depth-- }()
	// If the source has gone it has no children, but the copy's last one must still be found complete.
	after := ""
	if last := k.names.lastChild(at); last != noSlot {
		after = string(k.inodes.name(last))
		if done, err := k.resume(k.source.follow(k.source.child(source, after)), last); !done {
			return false, err
		}
	}
	for entry := range k.source.list(source, after).entries {
		if k.rows <= 0 {
			return false, nil
		}
		child, name := k.source.follow(entry), k.inodes.name(k.source.row(entry))
		if done, err := k.resume(child, k.begin(child, at, string(name))); !done {
			return false, err
		}
	}
	return true, nil
}

func (k *cloner) resumeFile(source, at slot) (done bool, err error) {
	from := *k.source.inode(source)
	n := k.inodes.get(at)
	if from.kind() != File || ident.Version(n.mtime) != from.version || n.layout() != from.layout() {
		return false, errCloneConflict
	}
	k.edit(at, func(n *inode) {
		l, count := n.layout(), 0
		for e := range k.source.extentsFrom(source, l.Count(n.size)) {
			if count++; count > wholeExtents {
				return
			}
			k.extents.set(at, e.Index, e.BlockRef)
			if n.size = l.Extent(e.Index).Offset + int64(e.Length); e.Index > 0 {
				k.rows--
			}
		}
		n.size, done = from.size, true
		n.set(File, n.mode())
	})
	if done {
		k.copyAttrs(k.source.row(source), at)
	}
	return done, nil
}
