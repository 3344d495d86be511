package namespace

// totals add up all that lies below a directory. Every change updates those of all its
// ancestors, so the usage of any tree is known at once. They are derived, and not in the log.
type totals struct {
	stored int64 // bytes in blocks
	size   int64 // the files' sizes, holes included
	// These count names. One that is a hard link counts as the kind that it leads to, and among hardLinks too.
	files, directories, symlinks uint32
	hardLinks, volumes           uint32
}

// plus returns t + sign*u.
func (t totals) plus(u totals, sign int) totals {
	wide, narrow := int64(sign), uint32(sign) // the counts wrap around, so a difference may be negative
	return totals{
		t.stored + wide*u.stored, t.size + wide*u.size,
		t.files + narrow*u.files, t.directories + narrow*u.directories, t.symlinks + narrow*u.symlinks,
		t.hardLinks + narrow*u.hardLinks, t.volumes + narrow*u.volumes,
	}
}

func (t totals) entries() int64 { return int64(t.files) + int64(t.directories) + int64(t.symlinks) }

// weight is what an inode itself adds to the totals of its ancestors.
func (x *nameIndex) weight(at slot) (w totals) {
	n := x.inodes.get(at)
	switch n.kind() {
	case free, draft, cloning:
		return w
	case hardLink:
		w.hardLinks, n = 1, x.inodes.get(n.target())
	case File:
		w.stored, w.size = x.extents.stored(at), n.size
	case Directory:
		if _, ok := x.inodes.volumes[at]; ok {
			w.volumes = 1
		}
	default:
	}
	switch {
	case x.isHidden(at): // its names are counted instead
	case n.kind() == Directory:
		w.directories = 1
	case n.kind() == Symlink:
		w.symlinks = 1
	default:
		w.files = 1
	}
	return w
}

// below returns the totals of what is in a directory.
func (x *nameIndex) below(dir slot) totals {
	if d := x.dirs[dir]; d != nil {
		return d.totals
	}
	return totals{}
}

// treeWeight is the weight of an inode with all below it.
func (x *nameIndex) treeWeight(at slot) totals {
	if x.inodes.get(at).kind() != Directory {
		return x.weight(at)
	}
	return x.weight(at).plus(x.below(at), +1)
}

// charge adds to the totals of a directory and its ancestors.
func (x *nameIndex) charge(dir slot, delta totals) {
	if x.loading || delta == (totals{}) {
		return
	}
	for ; dir != noSlot; dir = x.inodes.get(dir).parent {
		d := x.dirs[dir]
		d.totals = d.totals.plus(delta, +1)
	}
}

// sumUp turns the totals of each directory's own entries into those of its tree, and finds the heights.
// It takes the deepest directories first.
func (x *nameIndex) sumUp() {
	subdirs := map[slot][]slot{}
	for at := range x.dirs {
		parent := x.inodes.get(at).parent
		subdirs[parent] = append(subdirs[parent], at)
	}
	order, tops := subdirs[noSlot], len(subdirs[noSlot])
	for i := 0; i < len(order); i++ {
		order = append(order, subdirs[order[i]]...)
	}
	for i := len(order) - 1; i >= tops; i-- {
		parent := x.dirs[x.inodes.get(order[i]).parent]
		parent.totals = parent.totals.plus(x.dirs[order[i]].totals, +1)
		d := x.dirs[order[i]]
		d.levelsBelow = max(d.levelsBelow, int(min(d.subdirectories, 1))) // those that are empty are not in order
		parent.levelsBelow = max(parent.levelsBelow, d.levelsBelow+1)
	}
}
