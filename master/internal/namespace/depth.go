package namespace

import (
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fserr"
)

// maxDepth bounds how many directories lie above an entry, since each change walks up
// through them. It is more than the longest path has, but renames could otherwise go past any depth.
const maxDepth = 4096

var errTooDeep = fserr.New(syscall.ENAMETOOLONG, "directories may be nested %d deep", maxDepth)

// rowCost is what changing an inode at that depth counts for in a bounded step, where one near the root counts 1.
func rowCost(depth int) int { return 1 + depth/32 }

// height returns how many levels of directories an inode is, with those below it. It may
// be too high: it does not fall when a deep part of the tree goes, until the state is next loaded.
func (x *nameIndex) height(at slot) int {
	if x.inodes.get(at).kind() != Directory {
		return 0
	}
	if d := x.dirs[at]; d != nil {
		return 1 + d.levelsBelow
	}
	return 1
}

// raiseHeights is for a directory that has just been put under its parent.
func (x *nameIndex) raiseHeights(at slot) {
	for levels, dir := x.height(at), x.inodes.get(at).parent; dir != noSlot; levels++ {
		d := x.dirs[dir]
		if d.levelsBelow >= levels {
			return
		}
		d.levelsBelow, dir = levels, x.inodes.get(dir).parent
	}
}

func (x *nameIndex) depth(dir slot) (depth int) {
	for ; dir >= firstUserSlot; dir = x.inodes.get(dir).parent {
		depth++
	}
	return depth
}

// checkDepth fails if p has no room for its missing parents and that many levels of directories.
func (x *nameIndex) checkDepth(p place, levels int) error {
	if levels += len(p.missing); levels > 0 && x.depth(p.dir)+levels > maxDepth {
		return errTooDeep
	}
	return nil
}

// checkMove lets any tree move up or sideways, even one from an older release that is too deep already.
func (x *nameIndex) checkMove(from, to place) error {
	if x.height(from.at) == 0 || x.depth(to.dir) <= x.depth(from.dir) {
		return nil
	}
	return x.checkDepth(to, x.height(from.at))
}
