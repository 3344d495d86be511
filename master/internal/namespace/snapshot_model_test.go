package namespace

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"strings"

	"pgregory.net/rapid"

	"github.com/flatdfs/flatdfs/internal/ident"
)

// copied is all that a caller can learn of an entry.
type copied struct {
	contents, attrs string
	// stamps are what a rollback does not bring back.
	stamps string
	// firstName is the same for all names of a file.
	firstName       string
	isDir, isVolume bool
}

// fullCopy has the entries of a tree, by their paths from its top.
type fullCopy map[string]copied

// snapshotModel keeps a full copy for each snapshot.
type snapshotModel struct {
	t      *rapid.T
	d      *driver
	rand   *rand.Rand
	copies map[ident.Inode]fullCopy
}

func copyEntry(i Info) copied {
	c := copied{
		contents: fmt.Sprint(i.Kind, i.Size, i.StoredBytes, i.Target, i.Device),
		attrs:    fmt.Sprint(i.Mode, i.Owner, i.Access, i.Modify, i.Xattrs),
		stamps:   fmt.Sprint(i.Change, i.Version, i.Links), isDir: i.Kind == Directory,
	}
	if i.Kind == File {
		c.contents += fmt.Sprint(i.Layout, slices.Collect(i.Extents(0)), i.Digest)
	}
	return c
}

// copyTree also checks that each entry is found by its name and by its number.
func (m *snapshotModel) copyTree(top Info, recursive bool) fullCopy {
	all, firstNames := fullCopy{}, map[ident.Inode]string{}
	var visit func(string, Info)
	visit = func(name string, info Info) {
		if firstNames[info.Inode] == "" {
			firstNames[info.Inode] = name
		}
		c := copyEntry(info)
		if again, err := m.d.View(Scope{}).LookupInode(info.Inode); err != nil || copyEntry(again) != c {
			m.t.Fatalf("%s is not found by its number: %v", name, err)
		}
		c.firstName, c.isVolume = firstNames[info.Inode], info.IsVolume && name != "/"
		if c.isVolume && !recursive {
			info.Links = 2
			c.stamps = copyEntry(info).stamps
		}
		if all[name] = c; !c.isDir || c.isVolume && !recursive {
			return
		}
		children, _ := info.Children("")
		for child := range children {
			byName, err := m.d.View(Scope{At: info.Inode}).Lookup(string(child.Name), false)
			_, twice := all[path.Join(name, string(child.Name))]
			if twice || err != nil || byName.Inode != child.Inode {
				m.t.Fatalf("%q in %s is listed twice, or not found by its name: %v", child.Name, name, err)
			}
			visit(path.Join(name, string(child.Name)), child)
		}
	}
	visit("/", top)
	return all
}

func (m *snapshotModel) info(id ident.Inode) Info {
	info, err := m.d.View(Scope{}).LookupInode(id)
	if err != nil {
		m.t.Fatal(err)
	}
	return info
}

func (m *snapshotModel) wantSame(what string, got, want fullCopy, compared func(copied) copied) {
	for _, name := range slices.Concat(slices.Collect(maps.Keys(got)), slices.Collect(maps.Keys(want))) {
		if compared(got[name]) != compared(want[name]) {
			m.t.Fatalf("%s: %s is\n%+v, want\n%+v", what, name, got[name], want[name])
		}
	}
}

func (m *snapshotModel) standing() (all []*snapshot) {
	for _, id := range slices.Sorted(maps.Keys(m.d.snapshots.byID)) {
		if s := m.d.snapshots.byID[id]; s.Volume != noSlot {
			all = append(all, s)
		}
	}
	return all
}

func (m *snapshotModel) root(s *snapshot) ident.Inode { return past{m.d.State, s}.number(s.Volume) }

func (m *snapshotModel) live(volume slot) Info { return m.info(m.d.inodes.get(volume).id(volume)) }

func (m *snapshotModel) check() {
	for _, s := range m.standing() {
		m.wantSame("snapshot "+s.Name, m.copyTree(m.info(m.root(s)), true), m.copies[m.root(s)], func(c copied) copied {
			c.isVolume = false
			return c
		})
	}
}

func (m *snapshotModel) on(volume slot, do func(Change) error) error {
	_, err := m.d.callWith(Call{Scope: Scope{At: m.live(volume).Inode}}, func(c Change) (Outcome, error) {
		return Outcome{}, do(c)
	})
	return err
}

func (m *snapshotModel) volume() slot {
	all := append(m.d.volumesIn(rootSlot), rootSlot)
	return all[m.rand.IntN(len(all))]
}

// step does one thing with snapshots or the trash.
func (m *snapshotModel) step() {
	r, all := m.rand, m.standing()
	var s *snapshot
	if len(all) > 0 {
		s = all[r.IntN(len(all))]
	}
	switch n := r.IntN(16); {
	case n < 3 && len(all) < 5:
		m.take()
	case n == 3:
		m.d.Tidy(testTime, 1+r.IntN(30))
	case n == 4:
		time := []Time{0, 1 << 60, 1 << 60}[r.IntN(3)]
		_ = m.on(m.volume(), func(c Change) error { return c.SetVolume(SetVolume{TrashTime: &time}) })
	case n == 5:
		m.removeAndRestore()
	case n == 6:
		m.untrash(m.volume(), chance{m.d, r, false}.path())
	case n == 7 && r.IntN(2) == 0:
		m.d.ShrinkTrash(testTime, Room{Files: 1}, false)
	case n == 7:
		_ = m.on(m.volume(), func(c Change) error { return c.EmptyTrash("") })
		m.d.ExpireTrash(testTime, 1+r.IntN(3))
	case n == 14:
		create := SetVolume{Path: chance{m.d, r, false}.path(), Create: true, TrashTime: new(Time(1 << 60))}
		_ = m.d.do(func(c Change) error { return c.SetVolume(create) })
	case n == 15:
		name := m.d.names.path(m.volume(), rootSlot)
		_ = m.d.do(func(c Change) error { return c.RemoveVolume(name, true) })
	case s == nil:
	case n < 10:
		m.remove(s)
	case n == 10:
		m.rollBack(s)
	case n == 11:
		m.clone(s)
	default:
		m.diff(s)
	}
}

func (m *snapshotModel) take() {
	name, recursive := fmt.Sprint("s", m.d.Mark()), m.rand.IntN(2) == 0
	if err := m.on(m.volume(), func(c Change) error { return c.TakeSnapshot("", name, recursive) }); err != nil {
		m.t.Fatal(err)
	}
	for _, s := range m.standing() {
		if s.Name == name {
			m.copies[m.root(s)] = m.copyTree(m.live(s.Volume), recursive)
		}
	}
}

func (m *snapshotModel) tidy() {
	for m.d.Tidy(testTime, 1000) {
	}
}

func (m *snapshotModel) remove(s *snapshot) {
	measures := m.rand.IntN(2) == 0
	if measures {
		m.tidy()
	}
	promised, _, _ := m.d.View(Scope{At: m.live(s.Volume).Inode}).MeasureSnapshot("", s.Name, 0)
	before := m.d.TotalUsage()
	if err := m.on(s.Volume, func(c Change) error { return c.RemoveSnapshot("", s.Name) }); (err != nil) != s.IsPart {
		m.t.Fatalf("removing %+v: %v", s, err)
	}
	if !measures {
		return
	}
	if m.tidy(); before.Bytes-m.d.TotalUsage().Bytes < promised {
		m.t.Fatalf("usage went from %+v to %+v, and %d bytes were to go", before, m.d.TotalUsage(), promised)
	}
}

func (m *snapshotModel) rollBack(s *snapshot) {
	if m.on(s.Volume, func(c Change) error { return c.RestoreSnapshot("", s.Name) }) != nil {
		return
	}
	for restarts := 0; m.d.IsRestoring(); m.d.Tidy(testTime, 1+m.rand.IntN(20)) {
		if n := m.rand.IntN(20); n == 0 && restarts < 2 { // as under a new leader
			m.d.snapshots.restoring[s.ID], restarts = nil, restarts+1
		} else if n == 1 {
			_ = m.d.do(func(c Change) error { c.Discard(Draft(2 + m.rand.IntN(4))); return nil })
		}
	}
	m.tidy()
	got, want := m.copyTree(m.live(s.Volume), s.Recursive), maps.Clone(m.copies[m.root(s)])
	for name, c := range got {
		if c.isVolume && !s.Recursive && want[name].isVolume {
			want[name] = c
		}
	}
	m.wantSame("after a rollback", got, want, func(c copied) copied {
		c.stamps, c.isVolume = "", false
		return c
	})
}

func unlinked(c copied) copied { return copied{contents: c.contents, attrs: c.attrs} }

func (m *snapshotModel) clone(s *snapshot) {
	to := fmt.Sprint("/clone", m.d.Mark())
	from := path.Join(m.d.names.path(s.Volume, rootSlot), m.d.dotSnapshots().indexName(s.Volume), s.Name)
	if _, err := m.d.clone(from, to, func() {}); err != nil {
		return
	}
	top, _ := m.d.View(Scope{}).Lookup(to, false)
	m.wantSame("a clone", m.copyTree(top, true), m.copies[m.root(s)], unlinked)
	if m.rand.IntN(2) == 0 && len(m.copies[m.root(s)]) < 50 {
		_ = m.d.do(func(c Change) error { return c.Rename(to, "/a", RenameExchange) })
	}
	_ = m.d.remove(to)
}

func (all fullCopy) cut(top string) fullCopy {
	part := fullCopy{}
	for name, c := range all {
		if rest, ok := strings.CutPrefix(name+"/", top+"/"); ok {
			part[path.Join("/", rest)] = c
			delete(all, name)
		}
	}
	return part
}

// diff turns the copy of one snapshot into that of another, or of the present, by what Diff says.
func (m *snapshotModel) diff(from *snapshot) {
	others := m.d.snapshots.byVolume[from.Volume]
	top := m.live(from.Volume)
	want := m.copyTree(top, from.Recursive)
	if i := m.rand.IntN(len(others) + 1); i < len(others) {
		top, want = m.info(m.root(others[i])), m.copies[m.root(others[i])]
	}
	leaving, renamed, changed := []string{}, [][2]string{}, fullCopy{"/": want["/"]}
	var visit func(dir ident.Inode, oldPath, newPath, after string)
	visit = func(dir ident.Inode, oldPath, newPath, after string) {
		found, next, err := m.d.View(Scope{}).Diff(m.root(from), dir, after, 1+m.rand.IntN(200))
		if err != nil {
			m.t.Fatal(err)
		}
		for _, d := range found {
			if d.Removed != nil {
				leaving = append(leaving, path.Join(oldPath, string(d.Removed.Name)))
			}
			if d.Info == nil {
				continue
			}
			old, name := path.Join(oldPath, string(d.Info.Name)), path.Join(newPath, string(d.Info.Name))
			if d.From != "" {
				old, leaving, renamed = d.From, append(leaving, d.From), append(renamed, [2]string{d.From, name})
			}
			if d.IsNew || d.NewAttrs || d.NewContents {
				changed[name] = copyEntry(*d.Info)
			}
			if d.Info.Kind == Directory {
				visit(d.Info.Inode, old, name, "")
			}
		}
		if next != "" {
			visit(dir, oldPath, newPath, next)
		}
	}
	visit(top.Inode, "/", "/", "")
	got, aside := maps.Clone(m.copies[m.root(from)]), map[string]fullCopy{}
	slices.Sort(leaving)
	for _, name := range slices.Backward(leaving) {
		aside[name] = got.cut(name)
	}
	for _, move := range renamed {
		for name, c := range aside[move[0]] {
			got[path.Join(move[1], name)] = c
		}
	}
	maps.Copy(got, changed)
	m.wantSame("a diff", got, want, func(c copied) copied {
		c.contents = strings.TrimRight(c.contents, " ")
		return unlinked(c)
	})
}

// untrash puts back what the last batch has of a path, in small steps.
func (m *snapshotModel) untrash(volume slot, name string) (ok bool) {
	view := m.d.View(Scope{At: m.live(volume).Inode})
	var all []Trashed
	for after, more := TrashCursor(nil), true; more; more = after != nil {
		var found []Trashed
		found, after, _ = view.ListTrash(name, true, after)
		all = append(all, found...)
	}
	if len(all) == 0 {
		return false
	}
	step, err := Untrashed{}, error(nil)
	for more := true; more && err == nil; more = step.Next != nil {
		err = m.on(volume, func(c Change) (err error) {
			step, err = c.Untrash(name, all[len(all)-1].Batch, step.Next)
			return err
		})
	}
	return err == nil
}

func (m *snapshotModel) removeAndRestore() {
	volume, name := m.volume(), string(rune('a'+m.rand.IntN(3)))
	top, err := m.d.View(Scope{At: m.live(volume).Inode}).Lookup(name, false)
	settings := m.d.inodes.volumes[volume]
	if err != nil || settings.TrashTime == 0 || m.d.names.treeWeight(slot(top.Inode)).volumes > 0 {
		return
	}
	before, names := m.copyTree(top, true), []string{"/"}
	if m.rand.IntN(2) == 0 {
		names = slices.Sorted(maps.Keys(before))
	}
	_ = m.on(volume, func(c Change) error { return c.EmptyTrash("") }) // so that all goes into one batch
	for _, inner := range slices.Backward(names) {
		inner = path.Join(name, inner)
		if err := m.on(volume, func(c Change) error { return c.Remove(inner, RemoveTree) }); err != nil {
			m.t.Fatal(err)
		}
	}
	if m.rand.IntN(2) == 0 && len(m.standing()) < 5 {
		m.take()
	}
	for at := volume; at != noSlot; at = m.d.inodes.get(at).parent {
		if m.d.inodes.volumes[at].Limits != (Limits{}) {
			return
		}
	}
	restored := m.untrash(volume, name)
	if top, err = m.d.View(Scope{At: m.live(volume).Inode}).Lookup(name, false); !restored || err != nil {
		m.t.Fatalf("%s has not come back: %v", name, err)
	}
	m.wantSame("after the trash", m.copyTree(top, true), before, func(c copied) copied {
		if c.isDir && len(names) > 1 { // the removals have changed its time
			c.attrs = strings.Join(strings.Fields(c.attrs)[:4], " ")
		}
		return unlinked(c)
	})
}

// finish checks that snapshots and the trash leave nothing behind.
func (m *snapshotModel) finish() {
	for _, s := range m.standing() {
		if !s.IsPart {
			m.remove(s)
		}
	}
	m.d.ShrinkTrash(testTime, Room{Files: 1 << 40}, false)
	m.tidy()
	h := m.d.history
	if left := len(h.rows) + len(h.states) + len(h.entries) + len(m.d.snapshots.byID); left > 0 || h.bytes != 0 ||
		m.d.Retained() != (Retained{}) {
		m.t.Fatalf("this is left: %+v, %v, %+v", h, m.d.snapshots.byID, m.d.Retained())
	}
}
