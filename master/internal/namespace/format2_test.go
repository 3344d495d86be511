package namespace

import (
	"errors"
	"fmt"
	"slices"
	"syscall"
	"testing"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/layout"
)

func upgraded() *driver {
	d := newDriver()
	d.Upgrade(testTime)
	return d
}

func want(t *testing.T, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func (d *driver) stat(t *testing.T, path string) Info {
	t.Helper()
	info, err := d.View(Scope{}).Lookup(path, false)
	want(t, path, err, nil)
	return info
}

func (d *driver) volume(path string, bytes, files int64) error {
	create := SetVolume{Path: path, Create: true, Bytes: &bytes, Files: &files}
	return d.do(func(c Change) error { return c.SetVolume(create) })
}

func (d *driver) link(from, to string) error {
	return d.do(func(c Change) error { return c.Link(from, to) })
}

func (d *driver) remove(path string) error {
	return d.do(func(c Change) error { return c.Remove(path, RemoveTree) })
}

// clone calls between after each step but the last.
func (d *driver) clone(from, to string, between func()) (steps int, err error) {
	for o := (Outcome{}); err == nil && o.Version == 0; steps++ {
		r := Clone{From: from, To: to, Draft: 99}
		if steps > 0 {
			r.From, r.Resume = "", true
			between()
		}
		o, err = d.callWith(Call{Scope: Scope{At: o.Inode}}, func(c Change) (Outcome, error) { return c.Clone(r) })
	}
	return steps, err
}

// listing has a line for each entry below a directory, with its blocks.
func listing(dir Info, prefix string) (lines []string) {
	children, _ := dir.Children("")
	for child := range children {
		path := prefix + "/" + string(child.Name)
		lines = append(lines, fmt.Sprint(path, child.Kind, child.Size, child.Modify, slices.Collect(child.Extents(0))))
		if child.Kind == Directory {
			lines = append(lines, listing(child, path)...)
		}
	}
	return lines
}

func (d *driver) writeLarge(t *testing.T, path string, extents int) {
	big, stages := layout.ForSize(layout.MaxFileSize), int64(0)
	for first := 0; first < extents; first, stages = first+1000, stages+1 {
		s := Stage{Draft: 1, Layout: big}
		for i := first; i < min(first+1000, extents); i++ {
			s.Extents = append(s.Extents, d.extent(layout.Index(2*i)))
		}
		want(t, "staging", d.do(func(c Change) error { return failure(c.Stage(s)) }), nil)
	}
	contents := Contents{Size: int64(extents) << 21, Layout: big, Draft: 1, Stages: stages}
	err := d.do(func(c Change) error { return failure(c.Replace(Replace{Path: path, Contents: contents})) })
	want(t, path, err, nil)
}

func TestALargeCloneGoesInBoundedStepsAndAppearsWhole(t *testing.T) {
	d := upgraded()
	for i := range 3 * cloneRows {
		_, _ = d.write(fmt.Sprint("tree/", i%7, "/", i%3, "/", i), d.extent(0))
	}
	d.writeLarge(t, "tree/3/huge", 2*wholeExtents+5)
	before, blocks := listing(d.stat(t, "tree"), ""), d.TotalUsage()
	d.Cut()
	steps, err := d.clone("tree", "new/copy", func() {
		if r, _ := d.Cut(); r.Rows() > cloneRows+wholeExtents+10 {
			t.Fatalf("a step of %d rows", r.Rows())
		}
		_, err := d.View(Scope{}).Lookup("new", false)
		want(t, "the unfinished clone", err, syscall.ENOENT)
	})
	if want(t, "cloning", err, nil); steps < 5 || d.TotalUsage() != blocks {
		t.Errorf("%d steps, and %+v in place of %+v", steps, d.TotalUsage(), blocks)
	}

	for _, path := range []string{"tree", "new"} {
		if !slices.Equal(listing(d.stat(t, "new/copy"), ""), before) {
			t.Fatal("the clone differs from its source")
		}
		want(t, "removing", d.remove(path), nil)
		d.Reap(1 << 20)
		if _, freed := d.Cut(); len(freed) != map[string]int{"new": int(blocks.Blocks)}[path] {
			t.Errorf("removing %s freed %d blocks", path, len(freed))
		}
	}
	if d.TotalUsage() != (Usage{}) || d.Counts() != (Counts{}) || len(d.extents.live.shared) > 0 {
		t.Errorf("left over: %+v, %+v", d.TotalUsage(), d.Counts())
	}
}

func TestACloneThatFailsOrIsAbandonedLeavesNothing(t *testing.T) {
	d := upgraded()
	d.writeLarge(t, "dir/huge", wholeExtents+1)
	_, err := d.clone("dir", "copy", func() { _, _ = d.write("dir/huge") })
	want(t, "a file that changes in the middle", err, fserr.ErrConflict)

	d.writeLarge(t, "dir/sub/huge", wholeExtents+1)
	_, err = d.clone("dir", "copy", func() { _ = d.remove("dir/sub") })
	want(t, "one whose directory goes", err, fserr.ErrConflict)

	d.writeLarge(t, "dir/huge", wholeExtents+1)
	_, err = d.clone("dir/huge", "copy", func() {
		stage := Stage{Draft: 99, Layout: layout.ForSize(layout.MaxFileSize)}
		want(t, "staging onto it", d.do(func(c Change) error { return failure(c.Stage(stage)) }), fserr.ErrInvalid)
		d.CloseSession(d.session)
	})
	want(t, "without its session", err, fserr.ErrSessionExpired)
	d.connect()
	want(t, "removing", d.remove("dir"), nil)
	if d.Reap(1000); d.TotalUsage() != (Usage{}) || d.Counts() != (Counts{}) {
		t.Errorf("left over: %+v, %+v", d.TotalUsage(), d.Counts())
	}
}

func TestAQuotaIsExactAndStopsOnlyGrowth(t *testing.T) {
	d := upgraded()
	want(t, "outer", d.volume("v", 300, 0), nil)
	want(t, "inner", d.volume("v/in", 0, 3), nil)
	for _, path := range []string{"v/a", "v/in/b", "v/in/c"} {
		want(t, path, failure(d.write(path, d.extent(0))), nil)
	}
	want(t, "past the outer quota", failure(d.write("v/in/d", d.extent(0))), syscall.EDQUOT)
	want(t, "a rewrite", failure(d.write("v/a", d.extent(0))), nil)
	_, err := d.clone("v/a", "v/e", nil)
	want(t, "a clone", err, syscall.EDQUOT)
	want(t, "two names where one fits", failure(d.write("v/in/dir/empty")), syscall.EDQUOT)
	want(t, "a link", d.link("v/in/b", "v/in/link"), nil)
	want(t, "a further name", d.link("v/in/b", "v/in/other"), syscall.EDQUOT)
	want(t, "a large write", d.do(func(c Change) error {
		big := layout.ForSize(1 << 30)
		return failure(c.Stage(Stage{Draft: 1, Layout: big, Extents: []Extent{d.extent(0)}, ForPath: "v/big"}))
	}), syscall.EDQUOT)

	lower := SetVolume{Path: "v", Bytes: new(int64(1))}
	want(t, "lowering", d.do(func(c Change) error { return c.SetVolume(lower) }), nil)
	a := d.stat(t, "v/a")
	want(t, "growing by a hole", d.do(func(c Change) error {
		grown := Contents{Size: 1 << 40, Layout: a.Layout}
		return failure(c.Update(Update{Inode: a.Inode, Version: a.Version, Keep: 100, Contents: grown}))
	}), nil)
	want(t, "emptying", failure(d.write("v/in/c")), nil)
	want(t, "removing", d.remove("v/a"), nil)
	v, _ := d.View(Scope{}).VolumeOf(d.stat(t, "v/in/b"))
	if v.Path != "/v/in" || v.UsedBytes != 100 || *v.FreeBytes != 0 {
		t.Errorf("got %+v", v)
	}
}

func TestNothingCrossesTheEdgeOfAVolume(t *testing.T) {
	d := upgraded()
	_, _ = d.write("top/dir/f", d.extent(0))
	want(t, "a link", d.link("top/dir/f", "top/dir/g"), nil)
	want(t, "a link", d.link("top/dir/f", "outside"), nil)
	want(t, "with a link outside", d.volume("top/dir", 0, 0), syscall.EXDEV)
	want(t, "removing", d.remove("outside"), nil)
	want(t, "without", d.volume("top/dir", 0, 0), nil)
	if v, _ := d.View(Scope{}).VolumeOf(d.stat(t, "top/dir")); v.UsedBytes != 100 || v.Files != 2 {
		t.Errorf("got %+v", v)
	}
	rename := func(from, to string) error { return d.do(func(c Change) error { return c.Rename(from, to, 0) }) }
	want(t, "linking out", d.link("top/dir/f", "h"), syscall.EXDEV)
	want(t, "renaming out", rename("top/dir/f", "h"), syscall.EXDEV)
	want(t, "removing the volume", d.remove("top/dir"), syscall.EBUSY)
	want(t, "removing what holds it", d.remove("top"), syscall.EBUSY)
	want(t, "renaming the volume", rename("top/dir", "moved"), nil)
	want(t, "with files", d.do(func(c Change) error { return c.RemoveVolume("moved", false) }), syscall.ENOTEMPTY)
}

func TestAPinOutlivesEveryWayOfRemovingAFile(t *testing.T) {
	for name, remove := range map[string]func(Change) error{
		"unlink":    func(c Change) error { return c.Remove("v/dir/f", RemoveFile) },
		"rename":    func(c Change) error { return c.Rename("v/other", "v/dir/f", RenameReplace) },
		"tree":      func(c Change) error { return c.Remove("v/dir", RemoveTree) },
		"volume rm": func(c Change) error { return c.RemoveVolume("v", true) },
	} {
		d := upgraded()
		want(t, name, d.volume("v", 0, 0), nil)
		_, _ = d.write("v/other")
		block := d.extent(0)
		file, _ := d.write("v/dir/f", block)
		want(t, name, d.do(func(c Change) error { return failure(c.Pin("v/dir/f", 1)) }), nil)
		want(t, name, d.do(remove), nil)
		d.Reap(100)
		info, err := d.View(Scope{}).LookupInode(file.Inode)
		if err != nil || info.Links != 0 || info.Block(0) != block.Block {
			t.Errorf("%s: got %+v, %v", name, info, err)
		}
		if d.CloseSession(d.session); d.extents.live.has(block.Block) {
			t.Errorf("%s: the file outlived its session", name)
		}
	}
}

func TestTheLinksOfAHugeTreeGoAsItIsReaped(t *testing.T) {
	d := upgraded()
	_, _ = d.write("kept", d.extent(0))
	_, _ = d.write("tree/f")
	for i := range eagerLinks + 1 {
		want(t, "a link", d.link("kept", fmt.Sprint("tree/", i)), nil)
	}
	want(t, "removing", d.remove("tree"), nil)
	for d.Reap(1000) {
	}
	if kept := d.stat(t, "kept"); kept.Links != 1 || kept.StoredBytes != 100 || len(d.names.links) != 0 {
		t.Errorf("got %+v", kept)
	}
}

func TestOrderedChangesTakeEffectAsAPrefix(t *testing.T) {
	d := upgraded()
	mkdir := func(sequence, after Sequence, path string) error {
		call := Call{Session: d.session, Sequence: sequence, After: after, Floor: 10}
		return failure(d.Once(call, testTime, func(c Change) (Outcome, error) { return c.Mkdir(path, false, Attrs{}) }))
	}
	want(t, "before the one that it follows", mkdir(11, 10, "a/b"), fserr.ErrOutOfOrder)
	want(t, "the first", mkdir(10, 0, "a"), nil)
	want(t, "sent again", mkdir(11, 10, "a/b"), nil)
	want(t, "one that fails", mkdir(12, 11, "a"), syscall.EEXIST)
	want(t, "the next", mkdir(13, 12, "c"), fserr.ErrCanceled)
	want(t, "and the next", mkdir(14, 13, "d"), fserr.ErrCanceled)
	want(t, "after one that is forgotten", mkdir(15, 9, "e"), fserr.ErrCanceled)
	if d.Counts().Directories != 2 {
		t.Errorf("got %+v", d.Counts())
	}
}

func TestAReservedNumberIsOnlyItsSessionsAndOnlyOnce(t *testing.T) {
	d := upgraded()
	o, _ := d.call(func(c Change) (Outcome, error) { return c.ReserveInodes() })
	reserved, owner, sequence := d.ReservedInodes(d.session, o.Version), d.session, d.sequence
	create := func(inode ident.Inode, path string) (Outcome, error) {
		return d.callWith(Call{NewInode: inode}, func(c Change) (Outcome, error) {
			return c.Replace(Replace{Path: path, Contents: Contents{Layout: layout.ForSize(0)}})
		})
	}
	d.connect()
	want(t, "another session's", failure(create(reserved[0], "f")), fserr.ErrInvalid)
	d.session, d.sequence = owner, sequence
	for i, inode := range reserved { // each has a parent to create, which must not take a reserved slot
		if got, err := create(inode, fmt.Sprint(i, "/f")); err != nil || got.Inode != inode {
			t.Fatalf("got %+v, %v", got, err)
		}
	}
	want(t, "removing", d.remove("0/f"), nil)
	want(t, "a second time", failure(create(reserved[0], "f")), fserr.ErrInvalid)
	for i, inode := range reserved[1:] {
		if d.stat(t, fmt.Sprint(i+1, "/f")).Inode != inode || len(d.sessions[owner].reserved) > 0 {
			t.Fatal("a file has lost its number, or the reservation was not used up")
		}
	}
}

func TestFormat1IsWrittenUntilTheUpgrade(t *testing.T) {
	d := newDriver()
	for _, format := range []Format{format1, format2} {
		_, _ = d.write("f")
		_ = d.do(func(c Change) error { return c.SetAttr("f", true, Attrs{ModTime: new(Time(5))}) })
		r, _ := d.Cut()
		if info := d.stat(t, "f"); r.Encode()[0] != byte(format) || (info.Change == 5) != (format == format1) {
			t.Errorf("in format %d: a record of format %d, and %+v", format, r.Encode()[0], info.Times)
		}
		d.Upgrade(testTime)
	}
}

func TestNoCallNestsDirectoriesPastTheLimit(t *testing.T) {
	d := upgraded()
	var deep Outcome // one level short of the limit
	for range maxDepth - 1 {
		deep, _ = d.callWith(Call{Scope: Scope{At: deep.Inode}}, func(c Change) (Outcome, error) {
			return c.Mkdir("d", false, Attrs{})
		})
	}
	want(t, "two levels", d.do(func(c Change) error { return failure(c.Mkdir("two/levels", true, Attrs{})) }), nil)
	record, _ := d.Cut()
	standby, loaded := New(), New()
	standby.FinishLoading(0)
	standby.Apply(1, record)
	loaded.Apply(1, record)
	loaded.FinishLoading(1)
	for _, d.State = range []*State{d.State, standby, loaded} {
		d.connect()
		down := func(do func(Change) error) error {
			scope := Scope{At: deep.Inode, ToAt: deep.Inode}
			return failure(d.callWith(Call{Scope: scope}, func(c Change) (Outcome, error) { return Outcome{}, do(c) }))
		}
		for what, do := range map[string]func(Change) error{
			"mkdir":  func(c Change) error { return failure(c.Mkdir("a/b", true, Attrs{})) },
			"rename": func(c Change) error { return c.Rename("/two", "a", RenameReplace) },
			"clone":  func(c Change) error { return failure(c.Clone(Clone{From: "/two", To: "a", Draft: 1})) },
			"write": func(c Change) error {
				return failure(c.Replace(Replace{Path: "a/b/f", Contents: Contents{Layout: layout.ForSize(0)}}))
			},
		} {
			want(t, what, down(do), syscall.ENAMETOOLONG)
		}
		want(t, "one level", down(func(c Change) error { return c.Rename("/two/levels", "a", RenameReplace) }), nil)
	}
}

func TestAHugeRewriteByInodeKeepsTheFile(t *testing.T) {
	d, big := upgraded(), layout.ForSize(layout.MaxFileSize)
	file, _ := d.write("f")
	stage := Stage{Draft: 1, Layout: big, Extents: []Extent{d.extent(2000)}}
	want(t, "staging", d.do(func(c Change) error { return failure(c.Stage(stage)) }), nil)
	_, err := d.callWith(Call{Scope: Scope{At: file.Inode}}, func(c Change) (Outcome, error) {
		return c.Replace(Replace{Contents: Contents{Size: 4 << 30, Layout: big, Draft: 1, Stages: 1}})
	})
	if got := d.stat(t, "f"); err != nil || got.Inode != file.Inode || got.StoredBytes != 100 {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestAPinnedFileStaysUnderTheQuotaAroundItsRemovedVolume(t *testing.T) {
	d := upgraded()
	want(t, "outer", errors.Join(d.volume("t", 150, 0), d.volume("t/v", 0, 0)), nil)
	_, _ = d.write("t/v/f", d.extent(0))
	want(t, "pinning", d.do(func(c Change) error { return failure(c.Pin("t/v/f", 1)) }), nil)
	want(t, "removing", d.do(func(c Change) error { return c.RemoveVolume("t/v", true) }), nil)
	d.Reap(100)
	want(t, "more", failure(d.write("t/g", d.extent(0))), syscall.EDQUOT)
}

func TestAPinFromBeforeARestoreIsKept(t *testing.T) {
	d := upgraded()
	block, backup := d.extent(0), d.Epoch()
	_, _ = d.write("f", block)
	want(t, "pinning", errors.Join(d.do(func(c Change) error { return failure(c.Pin("f", 1)) }), d.remove("f")), nil)
	d.BeginIDRange(testTime, 2)
	d.NoteRestore(backup)
	d.CloseSession(d.session)
	if d.FreeOrphanedDrafts(func(ident.Disk) bool { return true }); d.OrphanedDraftCopies() != 1 {
		t.Error("a file that may have been cloned since was freed")
	}
	if d.CollectUnaccounted(); d.extents.live.has(block.Block) {
		t.Error("it cannot be freed on request")
	}
}

// The first name of a volume lies next to the hidden ones, so it keeps its place in the listing when it is hidden.
func TestALinkToTheFirstNameOfAVolumeCountsOnce(t *testing.T) {
	d := upgraded()
	for _, name := range []string{"x", "y", "a"} {
		want(t, name, failure(d.write(name)), nil)
	}
	want(t, "link", errors.Join(d.link("x", "x2"), d.link("a", "a2")), nil)
	if got := d.names.below(rootSlot).files; got != 5 {
		t.Errorf("5 names count as %d", got)
	}
}
