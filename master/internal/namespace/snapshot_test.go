package namespace

import (
	"errors"
	"fmt"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/layout"
)

func (d *driver) snapshot(volume, name string) error {
	return d.do(func(c Change) error { return c.TakeSnapshot(volume, name, false) })
}

func (d *driver) fill(dir string, files int) {
	for i := range files {
		_, _ = d.write(fmt.Sprint(dir, "/", i%50, "/", i))
	}
	d.Cut()
}

// wantSmallSteps runs Tidy to its end.
func (d *driver) wantSmallSteps(t *testing.T) {
	t.Helper()
	for more := true; more; {
		more = d.Tidy(testTime, 500)
		if r, _ := d.Cut(); r != nil && r.Rows() > 2000 {
			t.Fatalf("a step of %d rows", r.Rows())
		}
	}
}

func TestTheCostOfASnapshotFollowsWhatChanges(t *testing.T) {
	d, big := upgraded(), layout.ForSize(1<<40)
	d.fill("v", 20_000)
	contents := Contents{Size: 1 << 40, Layout: big}
	for i := range layout.Index(1000) {
		contents.Extents = append(contents.Extents, d.extent(i))
	}
	create := Replace{Path: "v/big", Contents: contents}
	file, err := d.call(func(c Change) (Outcome, error) { return c.Replace(create) })
	want(t, "the big file", errors.Join(err, d.volume("v", 0, 0)), nil)
	d.Cut()
	before := d.inodes.used
	contents.Extents = []Extent{d.extent(500)}
	update := Update{Inode: file.Inode, Version: file.Version, Keep: 1 << 40, Contents: contents}
	want(t, "the changes", errors.Join(
		d.snapshot("v", "s"),
		d.do(func(c Change) error { return failure(c.Update(update)) }),
		d.do(func(c Change) error { return c.Rename("v/7", "v/seven", RenameReplace) }),
	), nil)
	if r, _ := d.Cut(); r.Rows() > 16 || d.inodes.used != before+3 || d.Retained().SnapshotBytes != 100 {
		t.Fatalf("%d rows were logged and %d kept, with %+v", r.Rows(), d.inodes.used-before, d.Retained())
	}
	if frees, _, _ := d.View(Scope{}).MeasureSnapshot("v", "s", 0); frees != 100 {
		t.Errorf("it would free %d bytes", frees)
	}
	want(t, "the rollback", d.do(func(c Change) error { return c.RestoreSnapshot("v", "s") }), nil)
	if d.Tidy(testTime, 500); d.IsRestoring() || d.stat(t, "v/big").Inode != file.Inode {
		t.Error("the rollback has not ended in one step, or has made the file anew")
	}
}

func TestLargeChangesToSnapshotsGoInBoundedSteps(t *testing.T) {
	d := upgraded()
	d.fill("v/old", 10_000)
	want(t, "setup", errors.Join(d.volume("v", 0, 0), d.snapshot("v", "s"), d.remove("v/old")), nil)
	d.fill("v/new", 10_000)
	d.wantSmallSteps(t)
	want(t, "the rollback", d.do(func(c Change) error { return c.RestoreSnapshot("v", "s") }), nil)
	want(t, "meanwhile", d.do(func(c Change) error { return c.RemoveSnapshot("v", "s") }), syscall.EBUSY)
	d.wantSmallSteps(t)
	d.stat(t, "v/old/49/9999")
	want(t, "the removal", d.do(func(c Change) error { return c.RemoveSnapshot("v", "s") }), nil)
	if d.wantSmallSteps(t); d.inodes.used != int64(firstUserSlot)-1+10_052 {
		t.Errorf("%d inodes are left", d.inodes.used)
	}
}

func TestARealEntryWinsOverTheIndexOfSnapshots(t *testing.T) {
	d := upgraded()
	want(t, "setup", errors.Join(failure(d.write(".snapshots/mine")), d.snapshot("/", "s")), nil)
	d.stat(t, ".snapshots/mine")
	d.stat(t, ".snapshots~/s/.snapshots/mine")
	want(t, "a write in it", failure(d.write(".snapshots~/s/new")), syscall.EROFS)
	want(t, "a write beside it", failure(d.write(".snapshots~/other/new")), syscall.EROFS)
	want(t, "a link from it", d.link(".snapshots~/s/.snapshots/mine", "l"), syscall.EXDEV)
	want(t, "removing the real one", d.remove(".snapshots"), nil)
	want(t, "removing the index", d.remove(".snapshots"), syscall.EROFS)
	if up := d.stat(t, ".snapshots/s/.snapshots/../../.."); up.Inode != d.stat(t, "/").Inode {
		t.Error(`".." does not lead out of a snapshot`)
	}
	_, err := d.View(Scope{Bucket: "/"}).Lookup(".snapshots/s/.snapshots/mine", false)
	want(t, "a key of S3", err, syscall.ENOENT)
}

// followSchedules does what is due in an hour. The second round removes what the first has made too many.
func (d *driver) followSchedules(t *testing.T, hour int) {
	for range 2 {
		for _, chore := range d.Chores(PeriodNames{fmt.Sprint("h", hour), fmt.Sprint("d", hour/24), "w"}) {
			want(t, chore.Name, d.DoChore(chore, testTime), nil)
		}
	}
}

func TestAScheduleKeepsTheLastOfEachPeriod(t *testing.T) {
	d := upgraded()
	schedule := SetVolume{Path: "/", Schedule: [...]*uint32{new(uint32(2)), new(uint32(3)), new(uint32(1))}}
	want(t, "setup", errors.Join(
		d.do(func(c Change) error { return c.SetVolume(schedule) }), d.snapshot("/", "mine")), nil)
	for hour := range 100 {
		d.followSchedules(t, hour)
	}
	all, _, _ := d.View(Scope{}).Snapshots("/")
	var got []string
	for _, s := range all {
		got = append(got, s.Name)
	}
	if !slices.Equal(got, []string{"mine", "w", "d2", "d3", "d4", "h98", "h99"}) {
		t.Errorf("got %q", got)
	}
}

func TestTheTrashExpiresAndGivesWayOldestFirst(t *testing.T) {
	d := upgraded()
	for _, volume := range []string{"a", "b"} {
		create := SetVolume{Path: volume, Create: true, TrashTime: new(Time(time.Hour))}
		want(t, volume, d.do(func(c Change) error { return c.SetVolume(create) }), nil)
	}
	for _, name := range []string{"b/f", "a/f", "b/f"} {
		want(t, name, errors.Join(failure(d.write(name, d.extent(0))), d.remove(name)), nil)
	}
	wantLeft := func(a, b int64) {
		t.Helper()
		d.wantSmallSteps(t)
		volumes, _, _ := d.View(Scope{}).Volumes(0, 3)
		if volumes[1].TrashBytes != a || volumes[2].TrashBytes != b || d.TotalUsage().Bytes != a+b ||
			volumes[0].UsedBytes != 0 || d.Counts() != (Counts{Directories: 2}) {
			t.Fatalf("got %+v with %+v, %+v", volumes, d.TotalUsage(), d.Counts())
		}
	}
	d.ExpireTrash(testTime+Time(59*time.Minute), 10)
	wantLeft(100, 200)
	d.ShrinkTrash(testTime, Room{Bytes: 1}, false)
	d.ShrinkTrash(testTime, Room{Bytes: 1}, false) // before that room has come back
	wantLeft(100, 100)
	d.ShrinkTrash(testTime, Room{Bytes: 1}, false)
	wantLeft(0, 100)
	d.ExpireTrash(testTime+Time(61*time.Minute), 10)
	wantLeft(0, 0)
}

func TestTheTrashGoesByTheLeadersClock(t *testing.T) {
	d, trash := upgraded(), SetVolume{Path: "/", TrashTime: new(Time(time.Hour))}
	want(t, "setup", errors.Join(
		d.do(func(c Change) error { return c.SetVolume(trash) }), failure(d.write("f", d.extent(0)))), nil)
	_, err := d.callWith(Call{Leased: true, Time: testTime - Time(2*time.Hour)}, func(c Change) (Outcome, error) {
		return Outcome{}, c.Remove("f", RemoveFile)
	})
	want(t, "remove", err, nil)
	d.ExpireTrash(testTime+Time(time.Minute), 10)
	if kept := d.trashes().trashTotals().files; kept != 1 {
		t.Errorf("the trash has %d files", kept)
	}
}

func TestNothingFromBeforeARestoreExpiresByItself(t *testing.T) {
	d, later := upgraded(), testTime+Time(100*time.Hour)
	settings := SetVolume{Path: "/", TrashTime: new(Time(time.Hour)), Schedule: [Weekly]*uint32{new(uint32(1))}}
	want(t, "setup", errors.Join(d.do(func(c Change) error { return c.SetVolume(settings) }),
		failure(d.write("f", d.extent(0))), d.remove("f")), nil)
	letTimePass := func(now Time) Retained {
		d.followSchedules(t, int(now/Time(time.Hour)))
		d.ExpireTrash(now, 10)
		return d.Retained()
	}
	letTimePass(testTime)
	restored := d.Epoch()
	d.BeginIDRange(later, 2)
	d.NoteRestore(restored)
	d.ShrinkTrash(later, Room{Files: 10}, false)
	if got := letTimePass(later); got.Snapshots != 2 || got.TrashBytes != 100 {
		t.Errorf("after the restore: %+v", got)
	}
	d.CollectUnaccounted()
	if got := letTimePass(later); got.Snapshots != 1 || got.TrashBytes != 0 {
		t.Errorf("after an admin has let it go: %+v", got)
	}
}

func TestADiffLooksAtEachRowOfAHugeDirectoryOnce(t *testing.T) {
	d := upgraded()
	want(t, "setup", errors.Join(failure(d.write("d/old")), d.snapshot("/", "s")), nil)
	for i := range 1000 {
		_, _ = d.write(fmt.Sprint("d/", i))
	}
	dir := slot(d.stat(t, "d").Inode)
	old := past{d.State, d.snapshots.named(rootSlot, "s")}.list(dir, "")
	for p := range pairs(old, past{State: d.State}.list(dir, "")) {
		if next := string(old.peek()); p.rows != 2 || next != "1" {
			t.Errorf("for the first name it has looked at %d rows, and gone on to %q", p.rows, next)
		}
		break
	}
}

func TestABlockIsTracedToTheTrashOrTheSnapshotThatKeepsIt(t *testing.T) {
	d := upgraded()
	for _, name := range []string{"v/d/trashed", "w/inner/d/f", "w/linked"} {
		want(t, name, failure(d.write(name, d.extent(0))), nil)
	}
	trash := SetVolume{Path: "v", Create: true, TrashTime: new(Time(time.Hour))}
	want(t, "setup", errors.Join(
		d.do(func(c Change) error { return c.SetVolume(trash) }), d.remove("v/d"),
		d.volume("w", 0, 0), d.volume("w/inner", 0, 0), d.link("w/linked", "w/too"),
		d.do(func(c Change) error { return c.TakeSnapshot("w", "s", true) }),
		d.do(func(c Change) error { return c.RemoveVolume("w/inner", true) }), d.remove("w/linked"), d.remove("w/too"),
	), nil)
	d.wantSmallSteps(t)
	var got []string
	d.FindFiles(0, func(ident.Block) int { return 1 }, func(path string, _ int) { got = append(got, path) })
	linked := fmt.Sprintf("/w/.snapshots/s (inode %d)", d.stat(t, "w/.snapshots/s/too").Inode)
	slices.Sort(got)
	if !slices.Equal(got, []string{"/v/d/trashed (in the trash)", linked, "/w/.snapshots/s/inner/d/f"}) {
		t.Errorf("got %q", got)
	}
}

// BenchmarkRewrite is the master's own work for replacing a small file, without snapshots and with one for each round.
func BenchmarkRewrite(b *testing.B) {
	const files = 20_000
	for _, keeps := range []bool{false, true} {
		b.Run(fmt.Sprint("snapshots=", keeps), func(b *testing.B) {
			d := upgraded()
			for i := 0; b.Loop(); i++ {
				if i%grantBlocks == 0 {
					d.CloseSession(d.session)
					d.connect()
				}
				if i%files == 0 && keeps {
					_ = d.snapshot("/", fmt.Sprint(i))
				}
				if _, err := d.write(fmt.Sprint("/bench/", i%files%1024, "/", i%files), d.extent(0)); err != nil {
					b.Fatal(err)
				}
				if i%128 == 127 {
					r, _ := d.Cut()
					r.Encode()
				}
			}
		})
	}
}

// BenchmarkListGrown is for how long the leader is busy with a snapshot's directory that has got a million files since.
func BenchmarkListGrown(b *testing.B) {
	d := upgraded()
	_, _ = d.write("d/old")
	_ = d.snapshot("/", "s")
	for i := range uint64(1_000_000) {
		if _, _ = d.write(fmt.Sprintf("d/%016x", i*0x9e3779b97f4a7c15)); i%1000 == 0 {
			d.Cut()
		}
	}
	dir, _ := d.View(Scope{}).Lookup(".snapshots/s/d", false)
	for b.Loop() {
		if lines := listing(dir, ""); len(lines) != 1 {
			b.Fatalf("got %q", lines)
		}
	}
}
