package namespace

import (
	"cmp"
	"errors"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
)

// This file lists the trash, and takes things out of it.

// trashSteps is how many entries one call looks at. It is a variable so that tests can make it tiny.
var trashSteps = 2048

// TrashCursor is how far a call has come: the names on the way to the last entry that it has dealt with.
type TrashCursor []string

// Trashed is something that was removed, with all below it.
type Trashed struct {
	Path string
	Kind Kind
	// Time is that of the removal, and First and Last bound those in its batch.
	Time, First, Last Time
	Batch             ident.Version
	Bytes, Files      int64
	// Whole is set if it went in one step, and not entry by entry.
	Whole bool
}

// trashPath is a path that may have been removed.
type trashPath struct {
	volume slot
	parts  []string // the names from the volume on
	prefix string   // the path of the volume
}

func (v View) trashPath(name string) (t trashPath, err error) {
	p, err := v.resolve(v.At, name, keepLink, true)
	if errors.Is(err, syscall.EROFS) {
		return t, fserr.New(fserr.ErrInvalid, "a snapshot has no trash; name its volume")
	} else if err != nil {
		return t, err
	}
	s, at, rest := v.state, p.dir, append(slices.Clone(p.missing), p.name)
	if s.inodes.get(p.at).kind() == Directory {
		at, rest = p.at, nil
	}
	root, _ := v.root()
	if t.volume = s.inodes.volumeOf(at); !s.names.within(t.volume, root.at) {
		return t, fserr.New(syscall.EACCES, "the trash belongs to a volume outside the root of these credentials")
	}
	t.parts = append(strings.FieldsFunc(s.names.path(at, t.volume), func(r rune) bool { return r == '/' }), rest...)
	t.prefix = s.names.path(t.volume, root.at)
	return t, nil
}

// descend returns the entries of a batch on the way to a path, the batch first, or nil if it does not have the path.
func (s trashReader) descend(batch slot, names []string) []slot {
	way := []slot{batch}
	for _, name := range names {
		if way = append(way, s.names.child(way[len(way)-1], name)); way[len(way)-1] == noSlot {
			return nil
		}
	}
	return way
}

// pathInTrash returns the one that an entry had, if it is in a trash.
func (s trashReader) pathInTrash(entry slot) (_ string, ok bool) {
	batch, top := noSlot, entry
	for s.inodes.get(top).parent != noSlot {
		batch, top = top, s.inodes.get(top).parent
	}
	volume := s.inodes.get(top).target()
	if s.inodes.volumes[volume].Trash != top {
		return "", false
	}
	return path.Join(s.names.path(volume, rootSlot), s.names.path(entry, batch)), true
}

func (s trashReader) isOnTheWay(at slot) bool {
	return s.isStandIn(at) && s.inodes.get(at).size == onTheWay
}

// trashLister goes through the batches, and down through the stand-ins of directories that were not removed.
type trashLister struct {
	*State
	trashPath
	batch slot
	steps int
	found []Trashed
}

// ListTrash returns what has been removed at or below a path, the oldest batch first. With
// summary, it returns only the path itself for each batch. The cursor is nil at the start and at the end.
func (v View) ListTrash(name string, summary bool, after TrashCursor) ([]Trashed, TrashCursor, error) {
	t, err := v.trashPath(name)
	if err != nil {
		return nil, nil, err
	}
	l, volume := &trashLister{State: v.state, trashPath: t, steps: trashSteps}, v.state.inodes.volumes[t.volume]
	next := l.trashes().eachAfter(volume.Trash, after, &l.steps, func(batch slot, after TrashCursor) TrashCursor {
		way := l.trashes().descend(batch, t.parts)
		if l.batch = batch; way == nil || l.trashes().batchPosition(batch) < volume.Emptied {
			return nil
		}
		at := way[len(way)-1]
		if i := slices.IndexFunc(way, func(at slot) bool { return !l.trashes().isStandIn(at) }); i >= 0 {
			l.add(at, way[i])
		} else if summary {
			l.add(at, at)
		} else {
			return l.walk(at, after)
		}
		return nil
	})
	return l.found, next, nil
}

// eachAfter visits the entries of a directory, which may change meanwhile, until the steps are used up. visit returns
// nil once it is done with an entry. If it was not, the next call visits that entry again, with the cursor it gave.
func (s trashReader) eachAfter(
	dir slot, after TrashCursor, steps *int, visit func(slot, TrashCursor) TrashCursor,
) TrashCursor {
	name, at := "", noSlot
	if len(after) > 0 {
		name = after[0]
	}
	if after = after[min(len(after), 1):]; len(after) > 0 {
		at = s.names.child(dir, name)
	}
	for ; ; at = noSlot {
		if at == noSlot {
			c := s.names.dirs[dir].from(&s.inodes, name+"\x00")
			if at, after = c.at(), nil; at == noSlot {
				return nil
			} else if *steps <= 0 {
				return TrashCursor{name}
			}
			*steps--
		}
		name = string(s.inodes.name(at))
		if inner := visit(at, after); inner != nil {
			return append(TrashCursor{name}, inner...)
		}
	}
}

func (l *trashLister) walk(at slot, after TrashCursor) TrashCursor {
	if l.trashes().isOnTheWay(at) {
		return l.trashes().eachAfter(at, after, &l.steps, l.walk)
	}
	l.add(at, at)
	return nil
}

// add takes the entry whose removal took at with it.
func (l *trashLister) add(at, removed slot) {
	weight, batch := l.names.treeWeight(at), l.inodes.times(l.batch)
	found := Trashed{
		Path: path.Join(l.prefix, l.names.path(at, l.batch)), Kind: l.inodes.get(l.names.follow(at)).kind(),
		Time: l.inodes.times(removed).Change, First: batch.Access, Last: batch.Modify,
		Batch: l.trashes().batchID(l.batch),
		Bytes: weight.stored, Files: weight.entries(), Whole: !l.trashes().isStandIn(at),
	}
	l.found, l.steps = append(l.found, found), l.steps-len(found.Path)/128
}

// Untrashed is the result of one step of Untrash.
type Untrashed struct {
	// Next is nil at the end.
	Next TrashCursor
	// Left counts the entries that stay in the trash because their names are taken.
	Left int64
}

type untrasher struct {
	Change
	steps int
	left  int64
	err   error
}

// Untrash puts back a bounded part of what one batch has at and below a path. It merges directories, and replaces
// nothing. After a failure, what has been put back stays so.
func (c Change) Untrash(name string, batchID ident.Version, after TrashCursor) (Untrashed, error) {
	t, err := c.view.trashPath(name)
	if err != nil {
		return Untrashed{}, err
	}
	volume := c.inodes.volumes[t.volume]
	batch := c.names.child(volume.Trash, batchName(position(batchID)))
	way := c.trashes().descend(batch, t.parts)
	if batch == noSlot || way == nil || position(batchID) < volume.Emptied {
		return Untrashed{}, fserr.New(syscall.ENOENT, "it is no longer in the trash")
	}
	u, dir := &untrasher{Change: c, steps: trashSteps}, t.volume
	var next TrashCursor
	if len(way) == 1 {
		next = u.mergeEntries(batch, dir, after)
	} else {
		for _, at := range way[1 : len(way)-1] {
			if dir = u.directoryFor(at, dir); dir == noSlot {
				return Untrashed{}, cmp.Or(u.err, error(syscall.ENOTDIR))
			}
		}
		next = u.merge(way[len(way)-1], dir, after)
	}
	for _, at := range slices.Backward(way) {
		if c.trashes().isOnTheWay(at) && c.names.dirs[at] == nil && (at == batch || c.names.within(at, batch)) {
			c.destroy(at)
		}
	}
	return Untrashed{next, u.left}, u.err
}

// directoryFor returns the directory in dir that has the name of one in the trash, or noSlot if there cannot be one.
func (u *untrasher) directoryFor(from, dir slot) slot {
	name := string(u.inodes.name(from))
	if at := u.names.child(dir, name); at != noSlot {
		if u.inodes.get(at).kind() != Directory || u.inodes.isVolume(at) {
			u.left++
			return noSlot
		}
		return at
	}
	if u.err = u.admitDirectory(place{dir: dir}); u.err != nil {
		return noSlot
	}
	at := u.create(dir, name, u.newInode(Directory, 0, Owner{}))
	u.copyAttrs(from, at)
	u.touch(dir)
	return at
}

func (u *untrasher) merge(from, dir slot, after TrashCursor) TrashCursor {
	name := string(u.inodes.name(from))
	switch isFree := u.names.child(dir, name) == noSlot; {
	case u.err != nil:
		u.steps = 0
	case isFree && !u.trashes().isStandIn(from):
		weight := u.names.treeWeight(from)
		u.err = cmp.Or(u.names.checkDepth(place{dir: dir}, u.names.height(from)),
			u.admit(dir, weight.entries(), weight.stored))
		if u.err == nil {
			u.renew(from)
			u.move(from, dir, name)
			u.touch(dir)
		}
	case u.inodes.get(from).kind() != Directory:
		u.left++
	default:
		if dir = u.directoryFor(from, dir); dir == noSlot {
			return nil
		}
		if next := u.mergeEntries(from, dir, after); next != nil {
			return next
		}
		if u.names.dirs[from] == nil {
			u.destroy(from)
		}
	}
	return nil
}

func (u *untrasher) mergeEntries(from, dir slot, after TrashCursor) TrashCursor {
	return u.trashes().eachAfter(from, after, &u.steps, func(at slot, after TrashCursor) TrashCursor {
		return u.merge(at, dir, after)
	})
}
