package namespace

import (
	"slices"
	"strconv"
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
)

// Hard links
//
// Most inodes are their own directory entry: they hold their one name and their parent. An inode that
// gets a second name, or a pin, is instead moved to a hidden name in the root of its volume, and each of
// its names becomes a row of the kind hardLink that points at it. It keeps its slot, and so its number.
// Its bytes thus count for its volume once, wherever its names go, and no tree that is removed takes it
// along. When one name is left and no pin, the inode takes that name's place again.
//
// A pin is such a row among a session's drafts. It does not count as a link.

const (
	// Hidden names start with NUL, which no path can hold. So they sort before all others.
	hiddenPrefix = "\x00"
	afterHidden  = "\x00\xff"

	maxHardLinks = 65_000
	maxPins      = 16_384
)

// linkRows are those that point at one inode.
type linkRows struct {
	rows []slot
	pins int
}

func (x *nameIndex) isHidden(at slot) bool {
	name := x.inodes.name(at)
	return len(name) > 0 && name[0] == hiddenPrefix[0]
}

// follow returns the inode that a directory entry stands for.
func (x *nameIndex) follow(entry slot) slot {
	if n := x.inodes.get(entry); n.kind() == hardLink {
		return n.target()
	}
	return entry
}

func (x *nameIndex) isPin(row slot) bool { return x.inodes.get(row).parent == draftsSlot }

// indexLink adds a row to its inode's list, or with a sign of -1 takes it off.
func (x *nameIndex) indexLink(row slot, sign int) {
	target := x.inodes.get(row).target()
	l := x.links[target]
	if x.isPin(row) {
		l.pins += sign
	}
	if sign > 0 {
		l.rows = append(l.rows, row)
	} else {
		i, last := slices.Index(l.rows, row), len(l.rows)-1
		l.rows[i], l.rows = l.rows[last], l.rows[:last]
	}
	if x.links[target] = l; len(l.rows) == 0 {
		delete(x.links, target)
	}
}

// linkCount is what stat reports.
func (x *nameIndex) linkCount(at slot) uint32 {
	if x.inodes.get(at).kind() == Directory {
		if d := x.dirs[at]; d != nil {
			return 2 + d.subdirectories
		}
		return 2
	}
	if x.isHidden(at) {
		return uint32(len(x.links[at].rows) - x.links[at].pins)
	}
	return 1
}

// hide moves an inode to its hidden name in a volume.
func (e editor) hide(at, volume slot) {
	e.move(at, volume, hiddenPrefix+strconv.FormatUint(uint64(at), 16))
}

// addLink gives an inode a further name, or a pin.
func (e editor) addLink(at, dir slot, name string) {
	e.keep(at)
	row := inode{size: int64(at), exponents: e.inodes.get(at).exponents, version: ident.Version(e.ids.draw(1))}
	row.set(hardLink, 0)
	if !e.names.isHidden(at) {
		parent, own := e.inodes.get(at).parent, string(e.inodes.name(at))
		e.hide(at, e.inodes.volumeOf(parent))
		e.create(parent, own, row)
	}
	e.create(dir, name, row)
}

// dropEntry takes a name or a pin away, and frees the inode if it has no other. A directory must be empty.
func (e editor) dropEntry(entry slot) {
	at, wasPin := e.names.follow(entry), e.names.isPin(entry)
	e.keep(at)
	if e.destroy(entry); at == entry {
		return
	}
	l := e.names.links[at]
	if len(l.rows) == 0 {
		e.destroy(at)
		return
	}
	if !wasPin {
		e.stamp(at)
	}
	if last := l.rows[0]; len(l.rows) == 1 && l.pins == 0 {
		parent, name := e.inodes.get(last).parent, string(e.inodes.name(last))
		e.destroy(last)
		e.move(at, parent, name)
	}
}

// hardLinksIn returns the rows of hard links below a directory, leaving out those in other volumes.
func (x *nameIndex) hardLinksIn(dir slot) (rows []slot) {
	for dirs := []slot{dir}; len(dirs) > 0; {
		dir, dirs = dirs[len(dirs)-1], dirs[:len(dirs)-1]
		if x.below(dir).hardLinks == 0 {
			continue
		}
		for at := range x.childrenAfter(dir, afterHidden) {
			if kind := x.inodes.get(at).kind(); kind == hardLink {
				rows = append(rows, at)
			} else if kind == Directory && !x.inodes.isVolume(at) {
				dirs = append(dirs, at)
			}
		}
	}
	return rows
}

// Link gives what from names the further name to. It does not follow a symbolic link.
func (c Change) Link(fromPath, toPath string) error {
	from, err := c.view.reading().existing(c.view.At, fromPath, followBeforeSlash)
	if err != nil {
		return err
	}
	to, err := c.view.vacant(c.view.ToAt, toPath)
	switch {
	case err != nil:
		return err
	case !from.in.isLive(), c.inodes.volumeOf(c.inodes.get(from.at).parent) != c.inodes.volumeOf(to.dir):
		return errCrossVolume
	case c.inodes.get(from.at).kind() == Directory:
		return fserr.New(syscall.EPERM, "a directory cannot have a hard link")
	case c.names.linkCount(from.at) == 0:
		return syscall.ENOENT
	case c.names.linkCount(from.at) >= maxHardLinks:
		return fserr.New(syscall.EMLINK, "a file may have %d names", maxHardLinks)
	}
	if err := c.admit(to.dir, 1, 0); err != nil {
		return err
	}
	c.addLink(from.at, to.dir, to.name)
	c.stamp(from.at)
	c.touch(to.dir)
	return nil
}

// Pin keeps a file, whatever becomes of its names, until the draft d is discarded or the session ends.
func (c Change) Pin(path string, d Draft) (Outcome, error) {
	p, err := c.view.existing(c.view.At, path, followLink)
	switch {
	case err != nil:
		return Outcome{}, err
	case c.inodes.get(p.at).kind() == Directory:
		return Outcome{}, syscall.EISDIR
	case c.names.links[p.at].pins >= maxPins:
		return Outcome{}, fserr.New(syscall.EBUSY, "a file may have %d pins", maxPins)
	}
	if err := c.checkNewDraft(d); err != nil {
		return Outcome{}, err
	}
	c.addLink(p.at, draftsSlot, c.draftName(d))
	return c.outcome(p.at), nil
}
