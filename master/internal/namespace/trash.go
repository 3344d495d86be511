package namespace

import (
	"fmt"
	"math"
	"slices"
	"strconv"

	"github.com/flatdfs/flatdfs/internal/ident"
)

// The trash
//
// A volume's trash is a directory outside the tree, so no quota counts it. It holds batches, each named by the
// position at which it began. What is removed goes into the newest batch, under the path that it had, and the
// directories on that path are made there as stand-ins. So a tree that is removed file by file comes together again.
// A batch ends after a minute, when a path in it is taken, or at a snapshot. It expires as a whole.

const batchTime Time = 60e9

// A stand-in has one of these as its size.
const (
	onTheWay = 1 + iota
	// emptied stands for a directory that was removed itself, after its entries.
	emptied
)

const (
	// maxTrashedExtents bounds those that are copied so that hard links can go into the trash as files of their own.
	maxTrashedExtents = 1 << 16
	copyName          = hiddenPrefix + "copy"
)

// trashReader finds things in the volumes' trashes. It changes nothing.
type trashReader struct{ *State }

func (s *State) trashes() trashReader { return trashReader{s} }

func batchName(p position) string { return fmt.Sprintf("%016x", uint64(p)) }

func (s trashReader) batchPosition(batch slot) position {
	p, _ := strconv.ParseUint(string(s.inodes.name(batch)), 16, 64)
	return position(p)
}

func (s trashReader) isStandIn(at slot) bool {
	n := s.inodes.get(at)
	return n.kind() == Directory && n.size != 0
}

func (s trashReader) hasTrash(dir slot) bool {
	return s.inodes.volumes[s.inodes.volumeOf(dir)].TrashTime > 0
}

// unlink is dropEntry for a name that a caller removes or replaces.
func (c Change) unlink(entry slot) {
	dir, file := c.inodes.get(entry).parent, c.names.follow(entry)
	switch {
	case !c.trashes().hasTrash(dir):
		c.dropEntry(entry)
	case entry == file:
		c.trash(entry)
	case c.extents.count(file) > maxTrashedExtents && c.names.linkCount(file) > 1: // nothing is lost
		c.dropEntry(entry)
	default:
		c.trash(c.separate(entry))
	}
}

// separate turns a hard link into a clone of its file.
func (e editor) separate(link slot) slot {
	file, dir, name := e.names.follow(link), e.inodes.get(link).parent, string(e.inodes.name(link))
	from := *e.inodes.get(file)
	n := e.newInode(from.kind(), from.mode(), from.owner)
	n.size, n.exponents = from.size, from.exponents
	at := e.create(dir, copyName, n)
	if from.kind() == Symlink {
		e.inodes.targets[at] = e.inodes.targets[file]
	}
	e.edit(at, func(*inode) {
		for x := range e.extents.from(file, 0) {
			e.extents.set(at, x.Index, x.BlockRef)
		}
	})
	e.copyAttrs(file, at)
	e.dropEntry(link)
	e.move(at, dir, name)
	return at
}

// trashTree leaves hard links as they are if they are too many to separate. They then count until the batch expires.
func (c Change) trashTree(dir slot) {
	rows, extents := c.fewLinksIn(dir), 0
	for _, row := range rows {
		extents += c.extents.count(c.names.follow(row))
	}
	for _, row := range rows {
		if c.inodes.get(row).kind() == hardLink && !c.history.isKept(row) && extents <= maxTrashedExtents {
			c.separate(row)
		}
	}
	c.trash(dir)
}

// trash takes an entry that is no hard link.
func (c Change) trash(at slot) {
	var path []slot
	volume := c.inodes.volumeOf(c.inodes.get(at).parent)
	for each := at; each != volume; each = c.inodes.get(each).parent {
		path = append(path, each)
	}
	slices.Reverse(path)
	isEmptyDir := c.inodes.get(at).kind() == Directory && c.names.dirs[at] == nil
	dated := editor{c.State, c.leaderTime} // a mount whose clock is behind must not make the batch expire early
	dir := dated.batchFor(volume, path, isEmptyDir)
	dated.touch(dir)
	for _, each := range path {
		name := string(c.inodes.name(each))
		if each == at && !isEmptyDir {
			c.move(at, dir, name)
			break
		}
		next := c.names.child(dir, name)
		if next == noSlot {
			n := c.newInode(Directory, 0, Owner{})
			n.size = onTheWay
			next = c.create(dir, name, n)
			c.copyAttrs(each, next)
		}
		dir = next
	}
	if isEmptyDir {
		c.copyAttrs(at, dir)
		c.inodes.get(dir).size = emptied
		c.destroy(at)
		return
	}
	// A mount may remember the old number as that of a file which has gone.
	if c.stamp(at); c.inodes.get(at).kind() != Directory {
		c.inodes.get(at).generation = generationOf(c.ids.draw(1))
	}
}

// batchFor returns a batch in which a path is free.
func (e editor) batchFor(volume slot, path []slot, isEmptyDir bool) slot {
	v := e.inodes.volumes[volume]
	if v.Trash == noSlot {
		n := e.newInode(Directory, 0, Owner{})
		n.size = int64(volume)
		v.Trash = e.create(noSlot, "", n)
		e.edit(volume, func(*inode) { e.inodes.volumes[volume] = v })
	}
	batch, last := e.names.lastChild(v.Trash), e.lastToSee(volume)
	usable := batch != noSlot && e.trashes().batchPosition(batch) >= v.Emptied &&
		(last == nil || last.Position < e.trashes().batchPosition(batch)) &&
		e.now-e.inodes.times(batch).Access < batchTime
	for i, at := 0, batch; usable && i < len(path) && at != noSlot; i++ {
		at = e.names.child(at, string(e.inodes.name(path[i])))
		mayStandIn := i < len(path)-1 || isEmptyDir
		usable = at == noSlot || mayStandIn && e.trashes().isStandIn(at) && e.inodes.get(at).size == onTheWay
	}
	if usable {
		return batch
	}
	n := e.newInode(Directory, 0, Owner{})
	n.size = onTheWay
	return e.create(v.Trash, batchName(position(n.version)), n)
}

// EmptyTrash has all that is now in a volume's trash expire.
func (c Change) EmptyTrash(path string) error {
	at, err := c.view.volumeAt(path)
	if v := c.inodes.volumes[at]; err == nil && v.Trash != noSlot {
		v.Emptied = position(c.ids.draw(1))
		c.edit(at, func(*inode) { c.inodes.volumes[at] = v })
	}
	return err
}

// trashVolumes returns those whose trash holds anything, in order.
func (s trashReader) trashVolumes() (volumes []slot) {
	for at, v := range s.inodes.volumes {
		if s.names.dirs[v.Trash] != nil {
			volumes = append(volumes, at)
		}
	}
	slices.Sort(volumes)
	return volumes
}

// oldestBatch passes over those before a position, unless the trash has been emptied of them.
func (s trashReader) oldestBatch(volume slot, from position) slot {
	v := s.inodes.volumes[volume]
	c := s.names.dirs[v.Trash].from(&s.inodes, "")
	if c.at() != noSlot && s.batchPosition(c.at()) >= v.Emptied {
		c = s.names.dirs[v.Trash].from(&s.inodes, batchName(from))
	}
	return c.at()
}

func (e editor) dropBatch(batch slot) {
	e.stamp(batch)
	e.discard(batch)
}

// ExpireTrash leaves up to limit batches whose time is up to Tidy, and reports whether it has reached that limit.
func (s *State) ExpireTrash(now Time, limit int) (more bool) {
	from := s.ids.doubtfulBefore()
	for _, at := range s.trashes().trashVolumes() {
		v := s.inodes.volumes[at]
		for batch := s.trashes().oldestBatch(at, from); batch != noSlot; batch = s.trashes().oldestBatch(at, from) {
			if s.trashes().batchPosition(batch) >= v.Emptied && v.TrashTime > max(now-s.inodes.get(batch).mtime, 0) {
				break
			}
			if limit--; limit < 0 {
				return true
			}
			editor{s, now}.dropBatch(batch)
		}
	}
	return false
}

// ShrinkTrash gives up the oldest batches of all volumes, until those hold that much room on
// the disks and that many names, or as far as one step can go. It returns what they held.
//
// Unless it is urgent, those from before a restore stay, and the trees that Reap has yet to free count as given up.
// Otherwise each call would give the same room up again, for as long as a large batch takes to go.
func (s *State) ShrinkTrash(now Time, want Room, urgent bool) (freed Room) {
	const maxBatches, maxWork = 4096, 1 << 18
	volumes, from := s.trashes().trashVolumes(), position(0)
	if !urgent {
		from, freed = s.ids.doubtfulBefore(), freed.plus(s.names.below(removedSlot))
	}
	for range min(maxBatches, 1+maxWork/max(len(volumes), 1)) {
		oldest, first := noSlot, position(math.MaxUint64)
		for _, at := range volumes {
			if batch := s.trashes().oldestBatch(at, from); batch != noSlot && s.trashes().batchPosition(batch) < first {
				oldest, first = batch, s.trashes().batchPosition(batch)
			}
		}
		if oldest == noSlot || freed.Bytes >= want.Bytes && freed.Files >= want.Files {
			break
		}
		freed = freed.plus(s.names.below(oldest))
		editor{s, now}.dropBatch(oldest)
	}
	return freed
}

// plus adds the room that a tree takes on the disks and among the names.
func (r Room) plus(t totals) Room {
	return Room{r.Bytes + Usage{int64(t.files), t.stored}.OnDisk(), r.Files + t.entries()}
}

func (s trashReader) trashTotals() (sum totals) {
	for _, v := range s.inodes.volumes {
		if v.Trash != noSlot {
			sum = sum.plus(s.names.below(v.Trash), +1)
			sum.directories++
		}
	}
	return sum
}

// batchID is what callers know a batch by.
func (s trashReader) batchID(batch slot) ident.Version { return ident.Version(s.batchPosition(batch)) }
