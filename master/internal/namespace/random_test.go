package namespace

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"

	"pgregory.net/rapid"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/permit"
	"github.com/flatdfs/flatdfs/internal/xattr"
	"github.com/flatdfs/flatdfs/pkg/layout"
)

func failure(_ Outcome, err error) error { return err }

// chance draws the arguments of random changes.
type chance struct {
	*driver
	*rand.Rand
	atInode bool // the call's paths start at inodes
}

func (r chance) path() string {
	if r.atInode && r.IntN(2) == 0 {
		return []string{"", ".", ".."}[r.IntN(3)]
	}
	below := []string{"", "/a", "/b", "/a/c", "/a/d", fmt.Sprint("/b/", r.IntN(300))}
	return string(rune('a'+r.IntN(3))) + below[r.IntN(len(below))]
}

// anInode returns any that is in use, hidden ones and drafts included.
func (r chance) anInode() ident.Inode {
	at := slot(r.IntN(min(len(r.inodes.pages)*inodesPerPage, 40)))
	return r.inodes.get(at).id(at)
}

func (r chance) index() layout.Index {
	return []layout.Index{0, 1, inlineExtents - 1, inlineExtents, extentsPerPage, 3 * extentsPerPage}[r.IntN(6)]
}

func (r chance) hole() Hole {
	if first := r.index(); r.format >= format2 {
		return Hole{first, first + r.index()}
	}
	return Hole{}
}

func (d *driver) randomChange(random *rand.Rand) {
	r := chance{d, random, d.format >= format2 && random.IntN(4) == 0}
	before := map[slot]totals{}
	for at := range d.inodes.volumes {
		before[at] = d.names.below(at)
	}
	var call Call
	if r.atInode {
		call.At, call.ToAt = r.anInode(), r.anInode()
	}
	change := r.changeOfFormat1
	if d.format >= format2 && r.IntN(2) == 0 {
		change = r.changeOfFormat2
	}
	_, _ = d.callWith(call, func(c Change) (Outcome, error) { return Outcome{}, change(c) })
	for at, was := range before {
		limits, is := d.inodes.volumes[at], d.names.below(at)
		if limits.Bytes > 0 && is.stored > max(limits.Bytes, was.stored) ||
			limits.Files > 0 && is.entries() > max(limits.Files, was.entries()) {
			panic(fmt.Sprintf("a volume grew from %+v to %+v, past %+v", was, is, limits))
		}
	}
	r.background()
}

func (r chance) changeOfFormat1(c Change) error {
	big, draft := layout.ForSize(layout.MaxFileSize), Draft(r.IntN(3))
	stages := r.inodes.get(r.names.child(draftsSlot, c.draftName(draft))).mtime
	contents := Contents{Size: 4 << 30, Layout: big, Draft: draft, Stages: int64(stages)}
	contents.Extents = []Extent{r.extent(r.index())}
	keep := []int64{0, 50, 1<<20 + 50, 100 << 20, 4 << 30}[r.IntN(5)]
	switch r.IntN(12) {
	case 0:
		return failure(c.Mkdir(r.path(), true, Attrs{}))
	case 1:
		return failure(c.Symlink(r.path(), r.path(), Attrs{}))
	case 2, 3:
		return c.Rename(r.path(), r.path(), RenameReplace)
	case 4:
		return c.Remove(r.path(), RemoveMode(r.IntN(2)))
	case 5:
		return c.SetAttr(r.path(), true, Attrs{Mode: new(Mode(r.IntN(0o7777))), ModTime: new(Time(r.Int64()))})
	case 6, 7:
		stage := Stage{Draft: draft, Layout: big, Truncate: &keep, Hole: r.hole(), Extents: contents.Extents}
		return failure(c.Stage(stage))
	case 8:
		c.Discard(draft)
		return nil
	case 9:
		info, _ := c.view.LookupInode(r.anInode())
		contents.Holes = []Hole{r.hole()}
		return r.update(c, Update{Inode: info.Inode, Version: info.Version, Keep: keep, Contents: contents})
	default:
		unlink := r.format >= format2 && r.IntN(4) == 0
		return failure(c.Replace(Replace{Path: r.path(), Unlink: unlink, Contents: contents}))
	}
}

// update also checks that the bytes which a quota is asked for are exactly those that the file then has.
func (r chance) update(c Change, u Update) error {
	at := slot(u.Inode)
	source, _ := c.checkContents(u.Contents)
	extents, _ := c.takeExtents(source, u.Extents)
	want := c.extents.storedAfter(at, min(u.Keep, c.inodes.get(at).size), u.Holes, extents)
	_, err := c.Update(u)
	if got := c.extents.stored(at); err == nil && got != want {
		panic(fmt.Sprintf("%+v left %d bytes, not %d", u, got, want))
	}
	return err
}

func (r chance) changeOfFormat2(c Change) error {
	switch draft := Draft(2 + r.IntN(4)); r.IntN(20) {
	case 16, 17:
		c.view.Bucket = "/"
		contents := Contents{Size: 1 << 20, Layout: layout.ForSize(1 << 20), Extents: []Extent{r.extent(0)}}
		attrs := Attrs{Digest: new(Digest(r.path()))}
		return failure(c.Replace(Replace{Path: r.path(), Unlink: true, Attrs: attrs, Contents: contents}))
	case 18:
		c.view.Bucket = "/"
		return c.RemoveKey(r.path()+[]string{"", "/"}[r.IntN(2)], 0)
	case 19:
		info, _ := c.view.LookupInode(r.anInode())
		share := &Share{Inode: info.Inode, Version: info.Version, First: layout.Index(r.IntN(2)), Count: 5000}
		return failure(c.Stage(Stage{Draft: Draft(r.IntN(3)), Layout: info.Layout, Share: share, ShareAt: r.index()}))
	case 0, 1, 2:
		return c.Link(r.path(), r.path())
	case 3:
		return c.Rename(r.path(), r.path(), RenameMode(1+r.IntN(2)))
	case 4:
		return failure(c.Mknod(r.path(), FIFO+Kind(r.IntN(4)), Device{1, 3}, Attrs{AccessTime: new(Time(r.Int64()))}))
	case 5, 6:
		value := []*string{nil, new(""), new("value")}[r.IntN(3)]
		return c.SetXattr(SetXattr{Path: r.path(), Name: fmt.Sprint("user.", r.IntN(2)), Value: value})
	case 7, 8:
		return failure(c.Pin(r.path(), draft))
	case 9:
		c.Discard(draft)
		return nil
	case 10, 11:
		// Its steps have all kinds of changes between them, and need not name the same source.
		resume := r.names.child(draftsSlot, c.draftName(draft)) != noSlot
		return failure(c.Clone(Clone{From: r.path(), To: r.path(), Draft: draft, Resume: resume}))
	case 12:
		return c.SetVolume(SetVolume{
			Path: r.path(), Create: r.IntN(2) == 0,
			Bytes: new(r.Int64N(4) * r.Int64N(2) * 150), Files: new(r.Int64N(3) * r.Int64N(2) * 4),
		})
	case 13:
		return c.RemoveVolume(r.path(), r.IntN(2) == 0)
	case 14:
		return failure(c.ReserveInodes())
	default:
		return c.SetAttr(r.path(), false, Attrs{Xattrs: new(xattr.Set("")), UID: new(uint32(9))})
	}
}

func (r chance) background() {
	d := r.driver
	switch r.IntN(60) {
	case 0:
		d.CloseSession(d.session)
		d.set = d.AddSet([]ident.Disk{1})
		d.connect()
		d.SealSets(func(ident.Set) bool { return false })
		d.DropSet(d.set - 2)
	case 1:
		d.BeginIDRange(testTime+Time(r.IntN(100))*1e9, 2)
	case 2, 3:
		d.Reap(1 + r.IntN(50))
	case 4:
		for i := 0; i < 200 && (i < 4 || !d.staysSmall); i++ { // so that inodes spread over several pages
			_, _ = d.write(fmt.Sprint("c/many/", r.IntN(3), "/", i))
		}
	case 5:
		d.FreeOrphanedDrafts(func(ident.Disk) bool { return true })
	case 6:
		if d.format >= format2 {
			d.AnnounceKey(permit.Key{byte(1 + r.IntN(255))}, testTime, r.IntN(2) == 0)
			d.SwitchKey(testTime)
		}
	case 7, 8:
		for _, reserved := range d.sessions[d.session].reserved[:min(len(d.sessions[d.session].reserved), 1)] {
			for _, inode := range d.ReservedInodes(d.session, reserved.ID)[:1] {
				_, _ = d.callWith(Call{NewInode: inode}, func(c Change) (Outcome, error) {
					return c.Mkdir(r.path(), true, Attrs{})
				})
			}
		}
	}
}

// dump writes out all that a state holds, indexes included.
func dump(s *State) string {
	var b strings.Builder
	for at := range s.inodes.all() {
		children, links := slices.Collect(s.names.childrenAfter(at, "")), s.names.links[at]
		fmt.Fprintln(&b, s.rowWriter().inodeRow(at), slices.Collect(s.extents.from(at, 0)),
			children, s.inodes.extras(at),
			s.names.below(at), s.names.linkCount(at), slices.Sorted(slices.Values(links.rows)), links.pins)
		parent := s.inodes.get(at).parent
		if parent != noSlot && s.names.child(parent, string(s.inodes.name(at))) != at {
			panic(fmt.Sprint("inode ", at, " is not found by its name"))
		}
	}
	for _, id := range slices.Sorted(maps.Keys(s.sessions)) {
		session := s.sessions[id]
		fmt.Fprintln(&b, s.rowWriter().sessionRow(id), session.outcomes, session.root, session.key, session.reserved)
	}
	for _, id := range slices.Sorted(maps.Keys(s.snapshots.byID)) {
		stale := func(at slot) bool { return s.history.rows[at].Owner != id }
		owned := slices.DeleteFunc(slices.Sorted(slices.Values(s.history.owned[id])), stale)
		fmt.Fprintln(&b, s.snapshots.byID[id].snapshotRow, slices.Compact(owned))
	}
	fmt.Fprintln(&b, s.history.rows, s.history.states, len(s.history.entries), s.history.bytes)
	for i, page := range s.inodes.pages {
		if page.reserved != 0 {
			fmt.Fprintln(&b, "reserved", i, page.reserved)
		}
	}
	// Which reference to a shared block its set counts depends on their order. The sum of all does not.
	live := s.extents.live
	further, total := map[ident.Set]furtherRefs{}, s.TotalUsage()
	for block, f := range live.shared {
		set, _ := live.find(block)
		further[set] = furtherRefs{further[set].count + f.count, further[set].bytes + f.bytes}
		total.Bytes += f.bytes
	}
	for _, id := range slices.Sorted(maps.Keys(live.sets)) {
		fmt.Fprintln(&b, id, s.Usage(id).Blocks, s.Usage(id).Bytes+further[id].bytes, further[id].count, s.Blocks(id))
	}
	fmt.Fprintln(&b, s.format, s.ids.meta, s.ids.keys, s.ids.ranges, s.disks, s.sets,
		s.inodes.targets, s.inodes.volumes,
		live.setOf, total, s.counts, len(s.names.dirs), len(s.names.links), s.names.drafts, s.inodes.used, s.Latest(),
		s.xattrs.sets, s.xattrs.ids, s.xattrs.refs)
	return b.String()
}

// checkDerived counts each directory afresh, as a client that walks it would, and checks the rules of hard links.
func checkDerived(t *rapid.T, s *State) {
	names := map[ident.Inode]uint32{}
	var count func(dir Info) (Counts, map[ident.Inode]Info)
	count = func(dir Info) (sum Counts, files map[ident.Inode]Info) {
		files = map[ident.Inode]Info{}
		children, _ := dir.Children("")
		for child := range children {
			switch names[child.Inode]++; child.Kind {
			case Directory:
				below, more := count(child)
				sum.Files, sum.Symlinks = sum.Files+below.Files, sum.Symlinks+below.Symlinks
				sum.Directories += below.Directories + 1
				maps.Copy(files, more)
			case Symlink:
				sum.Symlinks++
			case draft, cloning, hardLink:
				t.Fatalf("%q is listed, and is of the kind %d", child.Name, child.Kind)
			default:
				sum.Files, files[child.Inode] = sum.Files+1, child
			}
		}
		got := s.names.below(slot(dir.Inode))
		if sum != (Counts{int64(got.files), int64(got.directories), int64(got.symlinks), 0}) {
			t.Fatalf("the directory %q has %+v, and counts %+v", dir.Name, sum, got)
		}
		if dir.IsVolume {
			checkBytes(t, s, dir, files)
		}
		return sum, files
	}
	root, _ := s.View(Scope{}).Lookup("/", true)
	count(root)
	for at, l := range s.names.links {
		info, err := s.View(Scope{}).LookupInode(s.inodes.get(at).id(at))
		if errors.Is(err, syscall.ENOENT) && s.HasRemovedTrees() {
			continue
		}
		if err != nil || info.Links != names[info.Inode] || len(l.rows) == 1 && l.pins == 0 {
			t.Fatalf("an inode with %d names and the rows %+v has %d links: %v", names[info.Inode], l, info.Links, err)
		}
	}
	for at, n := range s.inodes.all() {
		isTrash := n.kind() == Directory && s.inodes.volumes[n.target()].Trash == at
		if n.parent == noSlot != (at < firstUserSlot || isTrash || s.history.isKept(at)) {
			t.Fatalf("inode %d has the parent %d", at, n.parent)
		}
	}
	for at := range s.extents.tables {
		for e := range s.extents.from(at, 0) {
			if n := s.inodes.get(at); n.layout().Extent(e.Index).Offset >= n.size && n.parent != noSlot {
				t.Fatalf("inode %d has an extent past its end", at)
			}
		}
	}
	for id := range s.xattrs.sets {
		if s.xattrs.refs[id] == 0 {
			t.Fatalf("the attributes %q leaked", s.xattrs.sets[id])
		}
	}
}

// checkBytes adds the files that only a pin keeps to those that have a name.
func checkBytes(t *rapid.T, s *State, volume Info, files map[ident.Inode]Info) {
	for at := range s.names.links {
		if n := s.inodes.get(at); s.names.linkCount(at) == 0 && s.names.within(at, slot(volume.Inode)) {
			files[n.id(at)] = s.info(place{at: at})
		}
	}
	var stored, size int64
	for _, file := range files {
		if file.Kind != File {
			continue
		}
		size += file.Size
		for e := range file.Extents(0) {
			stored += int64(e.Length)
		}
	}
	if got := s.names.below(slot(volume.Inode)); got.stored != stored || got.size != size {
		t.Fatalf("the volume %q has %d bytes in files of %d, and counts %+v", volume.Name, stored, size, got)
	}
}
