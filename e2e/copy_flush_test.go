//go:build linux

package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestGetReplacesNothingThatItCouldNotFlush(t *testing.T) {
	c, source, copied := copyCluster(t)
	plantFile(t, source, "f", "old")
	c.run("put", "-r", source, "/tree")
	c.run("get", "-r", "/tree", copied)
	// A run that copies nothing must still flush, since a run that was killed may have left names that are
	// not durable.
	failingCalls(t, 1, c.command("get", "-r", "/tree", copied), unix.EIO, flushCalls...)

	plantFile(t, source, "f", "newer")
	plantFile(t, source, "g", "newer")
	c.run("put", "-r", source, "/tree")
	for _, args := range [][]string{{"-r", "/tree"}, {"/tree/f"}, {"/tree/f", "/tree/g"}} {
		get := c.command(append(append([]string{"get"}, args...), copied)...)
		wantIn(t, failingCalls(t, 1, get, unix.EIO, flushCalls...), "input/output error")
		if wantIn(t, readText(t, filepath.Join(copied, "f")), "old"); len(snapshot(t, copied)) != 2 {
			t.Fatalf("get %v left %v", args, snapshot(t, copied))
		}
	}
}

// The order is the same whether a batch shares a syncfs or each file has its fsync.
func TestFilesAreFlushedBeforeTheirNamesAndNamesBeforeTheExit(t *testing.T) {
	if exec.Command("strace", "-o", os.DevNull, "true").Run() != nil {
		t.Skip("needs strace")
	}
	c, source, copied := copyCluster(t)
	const files = 200
	for i := range files {
		plantFile(t, source, fmt.Sprint(i%10, "/", i), "x")
	}
	c.run("put", "-r", source, "/tree")
	for _, args := range [][]string{
		{"get", "-r", "/tree", copied}, {"get", "/tree/0/0", copied + "/new/f"}, {"backup", copied + "/backup"},
	} {
		log, cmd := filepath.Join(t.TempDir(), "log"), c.command(args...)
		traced := exec.CommandContext(t.Context(), "strace", append(
			[]string{"-fy", "-o", log, "-e", "trace=write,fsync,syncfs,/^renameat"}, cmd.Args...)...)
		traced.Env = cmd.Env
		output(t, traced)
		unflushed, renames, flushes, namesFlushed := map[string]bool{}, 0, 0, false
		temporary := regexp.MustCompile(`\.flatdfs-[\w-]+`)
		for line := range strings.Lines(readText(t, log)) {
			switch name := temporary.FindString(line); {
			case strings.Contains(line, " write(") && name != "":
				unflushed[name] = true
			case strings.Contains(line, " syncfs("):
				clear(unflushed)
				flushes, namesFlushed = flushes+1, true
			case strings.Contains(line, " fsync("):
				delete(unflushed, name)
				flushes, namesFlushed = flushes+1, name == ""
			case strings.Contains(line, " renameat"):
				if renames, namesFlushed = renames+1, false; unflushed[name] {
					t.Fatalf("%v renames what is not flushed: %s", args, line)
				}
			}
		}
		if renames == 0 || !namesFlushed || flushes > files/4 {
			t.Errorf("%v: %d renames, %d flushes, names flushed: %v", args, renames, flushes, namesFlushed)
		}
	}
}

// ext4Image is a small file system on a loop device.
type ext4Image struct {
	t          *testing.T
	image, dir string
}

func mountExt4(t *testing.T, size, mkfsFlags string) *ext4Image {
	if !*useDevices {
		t.Skip("needs root; run with -devices")
	}
	e := &ext4Image{t, filepath.Join(t.TempDir(), "image"), t.TempDir()}
	shell(t, "truncate -s %s %s; mkfs.ext4 -q %s %[2]s", size, e.image, mkfsFlags)
	e.mount()
	t.Cleanup(func() { shell(t, "umount %s", e.dir) })
	return e
}

// mount turns off the flush that ext4 adds for programs that rename without one.
func (e *ext4Image) mount() { shell(e.t, "mount -o loop,noauto_da_alloc %s %s", e.image, e.dir) }

// cutPower drops all data that is not on the device yet. With keepNames it first flushes ext4's journal, so
// that names survive without their data.
func (e *ext4Image) cutPower(keepNames bool) {
	const shutdown, flushJournal, flushNothing = 0x8004587d, 1, 2 // EXT4_IOC_SHUTDOWN
	f, err := os.Open(e.dir)
	must(e.t, err)
	how := flushNothing
	if keepNames {
		how = flushJournal
	}
	must(e.t, unix.IoctlSetPointerInt(int(f.Fd()), shutdown, how))
	must(e.t, f.Close())
	shell(e.t, "umount %s", e.dir)
	e.mount()
}

func TestGetSurvivesAPowerCut(t *testing.T) {
	disk := mountExt4(t, "128M", "")
	c, source, _ := copyCluster(t)
	copied := filepath.Join(disk.dir, "new/copy")
	store := func(text string) {
		for i := range 1000 {
			plantFile(t, source, fmt.Sprint(i%10, "/", i), strings.Repeat(text, 2000))
		}
		c.run("put", "-r", source, "/tree")
	}
	store("old")
	c.run("get", "-r", "/tree", copied)
	disk.cutPower(false)
	sameTrees(t, source, copied)
	alone := filepath.Join(disk.dir, "other/new/f")
	c.run("get", "/tree/0/0", alone)
	disk.cutPower(false)
	wantIn(t, readText(t, alone), strings.Repeat("old", 2000))

	// In the middle of a run, each name has all of the old version or all of the new.
	old, first := snapshot(t, source), localStat(t, copied, "0/0")
	store("new")
	get := c.command("get", "-r", "/tree", copied)
	must(t, get.Start())
	awaitTrue(t, "a new file", func() bool { return localStat(t, copied, "0/0").Ino != first.Ino })
	_ = get.Process.Kill()
	_ = get.Wait()
	disk.cutPower(true)
	got := snapshot(t, copied)
	for name, fresh := range snapshot(t, source) {
		if fresh[0] == '-' && got[name] != fresh && got[name] != old[name] {
			t.Fatalf("%s is neither version: %q", name, got[name])
		}
	}
	c.run("get", "-r", "/tree", copied)
	sameTrees(t, source, copied)
}

func TestGetSkipsOnATargetWithCoarseTimes(t *testing.T) {
	disk := mountExt4(t, "16M", "-I 128") // whole seconds, up to 2038
	c, source, _ := copyCluster(t)
	times := map[string]time.Time{"fine": time.Unix(1e9, 123456789), "late": time.Unix(5e9, 0)}
	for name, at := range times {
		setTime(t, plantFile(t, source, name, "old"), at)
	}
	c.run("put", "-r", source, "/tree")
	out := wantExit(t, 0, c.command("get", "-r", "/tree", disk.dir))
	for name := range times {
		before := localStat(t, disk.dir, name)
		if c.run("get", "-r", "/tree", disk.dir); localStat(t, disk.dir, name).Ino != before.Ino {
			t.Errorf("%s was copied again", name)
		}
	}
	wantIn(t, out, "could not keep the time of "+disk.dir+"/late;")

	setTime(t, plantFile(t, source, "fine", "new"), times["fine"].Add(time.Second))
	c.run("put", "-r", source, "/tree")
	c.run("get", "-r", "/tree", disk.dir)
	wantIn(t, readText(t, filepath.Join(disk.dir, "fine")), "new")
}

func TestAFileTooLargeForTheTargetCostsNoOther(t *testing.T) {
	disk := mountExt4(t, "16M", "")
	c, source, _ := copyCluster(t)
	// Four large files use up the limit on data in flight, so the small one starts only after one of them has failed.
	for i := range 4 {
		plantFile(t, source, fmt.Sprint("large", i), strings.Repeat("x", 20<<20))
	}
	plantFile(t, source, "other/empty", "")
	c.run("put", "-r", source, "/tree")
	wantIn(t, c.fails("get", "-r", "/tree", disk.dir), "no space left", "4 of the entries")
	localStat(t, disk.dir, "other/empty")
}
