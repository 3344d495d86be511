package namespace

import (
	"iter"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
)

// diffRows is how many rows one call of Diff looks at.
const diffRows = 32768

// pair is the entries that one name has in two trees. Either or both may be noSlot.
type pair struct {
	name     []byte
	old, new slot
	rows     int // that were looked at for it
}

func pairs(old, new *lister) iter.Seq[pair] {
	return func(yield func(pair) bool) {
		for name := firstName(old.peek(), new.peek()); name != nil; name = firstName(old.peek(), new.peek()) {
			oldEntry, oldRows := old.take(name)
			newEntry, newRows := new.take(name)
			if !yield(pair{name, oldEntry, newEntry, oldRows + newRows}) {
				return
			}
		}
	}
}

// Difference is one name that does not stand for the same in two states of a volume. A directory
// also differs if anything below it does.
type Difference struct {
	// Removed is what had the name, if that has gone. It is nil for what has been renamed.
	Removed *Info
	// Info is what has the name now, or nil.
	Info *Info
	// IsNew is set unless the older state has the same inode. From is its path there, if it has been renamed.
	IsNew bool
	From  string
	// NewContents and NewAttrs tell what has changed about an inode that both have.
	NewContents, NewAttrs bool
}

type differ struct{ old, new past }

// Diff compares the entries of a directory, in a snapshot or in the live tree, with those that the same directory has
// in the snapshot whose root is base. It stops at limit differences, and returns the name to go on after, or "".
func (v View) Diff(base, dir ident.Inode, after string, limit int) (found []Difference, next string, err error) {
	v = v.reading()
	from, err := v.byInode(base)
	if err != nil {
		return nil, "", err
	}
	to, err := v.byInode(dir)
	if err != nil {
		return nil, "", err
	}
	d := differ{v.state.in(from.in), v.state.in(to.in)}
	if d.old.snapshot != nil && to.in.isLive() {
		now := snapshotRow{Position: present, Volume: d.old.Volume, Recursive: d.old.Recursive}
		d.new.snapshot = &snapshot{snapshotRow: now}
	}
	if d.old.snapshot == nil || d.new.snapshot == nil || d.old.Volume != d.new.Volume || !d.new.has(to.at) ||
		d.new.inode(to.at).kind() != Directory {
		return nil, "", fserr.New(fserr.ErrInvalid, "only a directory can be compared, with a snapshot of its volume")
	}
	oldDir, seen := noSlot, 0
	if isIn(d.old, d.new, to.at) {
		oldDir = to.at
	}
	for p := range pairs(d.old.list(oldDir, after), d.new.list(to.at, after)) {
		if diff := d.compare(p); diff.Removed != nil || diff.Info != nil {
			found = append(found, diff)
		}
		if seen += p.rows; seen >= diffRows || len(found) == limit {
			return found, string(p.name), nil
		}
	}
	return found, "", nil
}

// isIn reports whether one state has an inode of another.
func isIn(p, of past, at slot) bool {
	n := p.inode(at)
	return n.kind() == of.inode(at).kind() && n.generation == of.inode(at).generation && p.has(at)
}

// isRenamed is for an inode whose name differs. One that has several names counts as removed and made anew.
func (d differ) isRenamed(at slot) bool {
	hasOneName := func(p past) bool { return !p.names.isHidden(p.row(at)) }
	return isIn(d.old, d.new, at) && d.new.has(at) && hasOneName(d.old) && hasOneName(d.new)
}

func (d differ) compare(p pair) (diff Difference) {
	sameRow := p.old == p.new && d.old.row(p.old) == d.new.row(p.new)
	if sameRow && (d.old.Recursive == d.new.Recursive || d.new.inode(p.new).kind() != Directory) {
		return diff
	}
	info := func(in past, entry slot) *Info {
		return new(in.info(place{in: tree{snapshot: in.snapshot}, at: in.follow(entry), entry: entry}))
	}
	old, at := d.old.follow(p.old), d.new.follow(p.new)
	stays := old == at && d.old.inode(at).kind() == d.new.inode(at).kind() &&
		d.old.inode(at).generation == d.new.inode(at).generation
	if old != noSlot && !stays && !d.isRenamed(old) {
		diff.Removed = info(d.old, p.old)
	}
	if at == noSlot {
		return diff
	}
	if diff.Info = info(d.new, p.new); !stays {
		if diff.IsNew = !d.isRenamed(at); diff.IsNew {
			return diff
		}
		diff.From = d.old.path(at)
	}
	was, is := info(d.old, at), diff.Info
	diff.NewAttrs = was.Mode != is.Mode || was.Owner != is.Owner || was.Modify != is.Modify ||
		was.Access != is.Access || was.Xattrs != is.Xattrs
	if is.Kind == Directory {
		diff.NewAttrs = diff.NewAttrs || was.Change != is.Change // so each one whose entries have changed
		return diff
	}
	// When any name of a file with several has changed, so has its change time, and all of its names are reported.
	diff.NewAttrs = diff.NewAttrs || was.Links != is.Links || is.Links > 1 && was.Change != is.Change
	if diff.NewContents = was.Version != is.Version; stays && !diff.NewAttrs && !diff.NewContents {
		diff.Info = nil
	}
	return diff
}
