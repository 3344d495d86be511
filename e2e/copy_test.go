//go:build linux

package e2e

import (
	"bytes"
	"fmt"
	"io/fs"
	"maps"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/flatdfs/flatdfs/client"
)

// copyCluster starts the smallest cluster, and returns it with a folder to copy from and one to copy to.
func copyCluster(t *testing.T) (c *cluster, source, copied string) {
	t.Parallel()
	return startCluster(t, shape{chunkservers: 1, replicas: 1}), t.TempDir(), target(t)
}

func plantFile(t testing.TB, dir, name, text string) string {
	path := filepath.Join(dir, name)
	must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	must(t, os.WriteFile(path, []byte(text), 0o644))
	return path
}

func localStat(t testing.TB, path ...string) (stat unix.Stat_t) {
	t.Helper()
	must(t, unix.Lstat(filepath.Join(path...), &stat))
	return stat
}

func remoteStat(t testing.TB, sdk *client.Client, path string) *client.Info {
	t.Helper()
	info, err := sdk.Lstat(t.Context(), path)
	must(t, err)
	return info
}

// setTime sets a file's time, even one that os.Chtimes cannot express: before 1678 or after 2262.
func setTime(t testing.TB, path string, at time.Time) {
	spec, err := unix.TimeToTimespec(at)
	must(t, err)
	must(t, unix.UtimesNano(path, []unix.Timespec{spec, spec}))
}

// wantExit runs a command and returns all that it printed.
func wantExit(t testing.TB, status int, cmd *exec.Cmd) string {
	t.Helper()
	out, _ := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() != status {
		t.Fatalf("%v ended with %v, want %d:\n%.2000s", cmd.Args, cmd.ProcessState, status, out)
	}
	return string(out)
}

func TestOwnersTravelBothWays(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("needs root")
	}
	c, source, copied := copyCluster(t)
	plantFile(t, source, "dir/program", "x")
	plantFile(t, source, "plain", "x")
	must(t, os.Symlink("dir", filepath.Join(source, "link")))
	modes := map[string]uint32{".": 0o755, "dir": 0o2775, "dir/program": 0o4755, "plain": 0o644, "link": 0}
	// The second round replaces files that differ in nothing but the owner.
	for _, uid := range []int{200, 201} {
		for name, mode := range modes {
			if must(t, os.Lchown(filepath.Join(source, name), uid, 1101)); mode != 0 {
				must(t, unix.Chmod(filepath.Join(source, name), mode))
			}
		}
		c.run("put", "-r", source, "/tree")
		c.run("get", "-r", "/tree", copied)
		sameTrees(t, source, copied)
		for name := range modes {
			if got := localStat(t, copied, name); int(got.Uid) != uid || got.Gid != 1101 {
				t.Errorf("%s belongs to %d:%d, want %d:1101", name, got.Uid, got.Gid, uid)
			}
		}
	}
	c.run("get", "/tree/dir/program", filepath.Join(copied, "alone"))
	if got := localStat(t, copied, "alone"); got.Uid != 201 || got.Mode&0o7777 != 0o4755 {
		t.Errorf("a single file has owner %d and mode %o", got.Uid, got.Mode)
	}
}

func TestSetuidNeverPassesToAnotherOwner(t *testing.T) {
	c, source, copied := copyCluster(t)
	sdk, setuid := c.dial(), 0o755|fs.ModeSetuid|fs.ModeSetgid
	for _, name := range []string{"/by-put", "/by-stdin", "/theirs"} {
		must(t, sdk.WriteFile(t.Context(), name, []byte("x"), client.WithMode(setuid), client.WithOwner(200, 1101)))
	}
	mine := plantFile(t, source, "mine", "mine")
	must(t, os.Chmod(mine, setuid))
	c.run("put", mine, "/by-put")
	if uid, _ := remoteStat(t, sdk, "/by-put").Owner(); uid != os.Getuid() {
		t.Errorf("my setuid program belongs to %d", uid)
	}
	c.run("put", "-", "/by-stdin")
	if mode := remoteStat(t, sdk, "/by-stdin").Mode(); mode != 0o755 {
		t.Errorf("standard input was stored with mode %v", mode)
	}

	out := failingCalls(t, 0, c.command("get", "/theirs", copied), unix.EPERM, chownCalls...)
	if mode := localStat(t, copied).Mode & 0o7777; mode != 0o755 {
		t.Errorf("my copy of their program has mode %o", mode)
	}
	wantIn(t, out, "could not keep setuid or setgid")
}

func TestBytesArriveOnATargetThatRefusesAttributes(t *testing.T) {
	c, source, _ := copyCluster(t)
	for _, name := range []string{"a", "dir/b"} {
		setTime(t, plantFile(t, source, name, name), time.Unix(1e9, 0))
	}
	must(t, os.Symlink("a", filepath.Join(source, "link")))
	c.run("put", "-r", source, "/tree")
	must(t, c.dial().Chown(t.Context(), "/tree/a", 200, 1101))
	for name, refusal := range map[string]struct {
		calls   []uint32
		errno   syscall.Errno
		status  int
		says    string
		skipped bool
	}{
		"chmod":   {chmodCalls, unix.EPERM, 0, "could not keep the mode of", true},
		"chown":   {chownCalls, unix.EINVAL, 0, "could not keep the owner of", true},
		"utimes":  {[]uint32{unix.SYS_UTIMENSAT}, unix.EOPNOTSUPP, 0, "could not keep the time of", false},
		"symlink": {[]uint32{unix.SYS_SYMLINKAT}, unix.EPERM, 1, "leave it out with --exclude", true},
	} {
		t.Run(name, func(t *testing.T) {
			copied := target(t)
			get := func(status int, args ...string) string {
				return failingCalls(t, status, c.command(args...), refusal.errno, refusal.calls...)
			}
			out := get(refusal.status, "get", "-r", "/tree", copied)
			if name != "chown" || os.Geteuid() == 0 { // only root expects to keep owners
				wantIn(t, out, refusal.says)
			}
			if strings.Count(out, "note:") > 1 {
				t.Errorf("more than one note:\n%s", out)
			}
			get(0, "get", "/tree/a", filepath.Join(copied, "alone"))
			for name, want := range map[string]string{"a": "a", "dir/b": "dir/b", "alone": "a"} {
				if got := readText(t, filepath.Join(copied, name)); got != want {
					t.Errorf("%s holds %q", name, got)
				}
			}
			before := localStat(t, copied, "a")
			get(refusal.status, "get", "-r", "/tree", copied)
			if skipped := localStat(t, copied, "a").Ino == before.Ino; skipped != refusal.skipped {
				t.Errorf("skipped the second time: %v", skipped)
			}
		})
	}
}

func TestWideAndDeepTreesNeedFewOpenFiles(t *testing.T) {
	c, source, copied := copyCluster(t)
	for i := range 300 {
		plantFile(t, source, fmt.Sprintf("wide/%d", i), "x")
		plantFile(t, source, fmt.Sprintf("many/%d/f", i/2), "x")
	}
	plantFile(t, source, strings.Repeat("d/", 60)+"f", "x")
	limited := func(limit int, args ...string) {
		cmd := c.command(args...)
		cmd.Path = "/bin/sh"
		cmd.Args = append([]string{"sh", "-c", fmt.Sprintf(`ulimit -n %d && exec "$@"`, limit), "sh"}, cmd.Args...)
		wantExit(t, 0, cmd)
	}
	for _, limit := range []int{256, 48} {
		limited(limit, "put", "-r", "--overwrite", source, "/tree")
		limited(limit, "get", "-r", "--overwrite", "/tree", copied)
		sameTrees(t, source, copied)
	}
	must(t, os.RemoveAll(filepath.Join(source, "d")))
	limited(48, "put", "-r", "--delete", source, "/tree")
	limited(48, "get", "-r", "--delete", "/tree", copied)
	sameTrees(t, source, copied)
}

func TestTimesOutOfRangeBecomeTheNearest(t *testing.T) {
	c, source, copied := copyCluster(t)
	if inMemory, err := os.MkdirTemp("/dev/shm", "flatdfs-e2e-"); err == nil { // ext4 has no year 1601
		source = inMemory
		defer os.RemoveAll(inMemory)
	}
	sdk := c.dial()
	plantFile(t, source, "dir/early", "x")
	plantFile(t, source, "dir/late", "x")
	want := map[string]time.Time{}
	for name, year := range map[string]int{"dir/early": 1601, "dir/late": 2300, "dir": 2300} {
		setTime(t, filepath.Join(source, name), time.Date(year, 1, 1, 0, 0, 0, 0, time.UTC))
		switch kept := localStat(t, source, name).Mtim; {
		case time.Unix(kept.Unix()).Year() < 1678:
			want[name] = time.Unix(0, math.MinInt64)
		case time.Unix(kept.Unix()).Year() > 2262:
			want[name] = time.Unix(0, math.MaxInt64)
		default:
			t.Skip("no file system here keeps such times")
		}
	}
	wantIn(t, wantExit(t, 0, c.command("put", "-r", source, "/tree")), "note:", "the time of /tree/dir")
	c.run("put", filepath.Join(source, "dir/late"), "/alone")
	c.run("get", "-r", "/tree", copied)
	identities := func() map[string]string {
		all := map[string]string{}
		for name, at := range want {
			info := remoteStat(t, sdk, "/tree/"+name)
			if !info.ModTime().Equal(at) {
				t.Errorf("%s is dated %v", name, info.ModTime())
			}
			all[name] = fmt.Sprint(info.Version(), localStat(t, copied, name).Ino)
		}
		return all
	}
	before := identities()
	c.run("put", "-r", source, "/tree")
	c.run("get", "-r", "/tree", copied) // most targets clamp the early one again
	if after := identities(); !maps.Equal(before, after) {
		t.Errorf("copied again: %v, then %v", before, after)
	}
}

func TestAChangeOfOneSecondIsCopiedToATargetWithExactTimes(t *testing.T) {
	c, _, copied := copyCluster(t)
	sdk := c.dial()
	for i, text := range []string{"old", "new"} {
		must(t, sdk.WriteFile(t.Context(), "/tree/f", []byte(text), client.WithModTime(time.Unix(1e9+int64(i), 0))))
		c.run("get", "-r", "/tree", copied)
		wantIn(t, readText(t, filepath.Join(copied, "f")), text)
	}
}

func TestHolesStayHoles(t *testing.T) {
	c, source, copied := copyCluster(t)
	const mib = 1 << 20
	mark := []byte("data")
	// The smaller size comes first, so that a copy that fills holes stops there.
	for _, size := range []int64{200 * mib, 1 << 40} {
		files := map[string][]int64{"empty": nil, "ends": {0, size - 4}, "middle": {size/2 + mib/2, size/2 + 2*mib - 2}}
		for name, offsets := range files {
			f, err := os.Create(filepath.Join(source, name))
			must(t, err)
			must(t, f.Truncate(size))
			for _, offset := range offsets {
				_, err = f.WriteAt(mark, offset)
				must(t, err)
			}
			must(t, f.Close())
		}
		if localStat(t, source, "empty").Blocks > 64 {
			t.Skip("this file system has no holes")
		}
		c.run("put", "-r", source, "/tree")
		c.run("put", filepath.Join(source, "middle"), "/alone")
		c.run("get", "-r", "/tree", copied)
		c.run("get", "/alone", copied)
		files["alone"] = files["middle"]
		for name, offsets := range files {
			if got := localStat(t, copied, name); got.Size != size || got.Blocks*512 > 256<<10 {
				t.Fatalf("%s has %d bytes, of which %d take space", name, got.Size, got.Blocks*512)
			}
			f, err := os.Open(filepath.Join(copied, name))
			must(t, err)
			for _, offset := range offsets {
				got := make([]byte, len(mark))
				if _, err := f.ReadAt(got, offset); err != nil || !bytes.Equal(got, mark) {
					t.Errorf("%s has %q at %d (%v)", name, got, offset, err)
				}
			}
			must(t, f.Close())
		}
	}
	if s := c.await("a status", func(*client.Status) bool { return true }); s.Blocks > 8 {
		t.Errorf("the holes are stored, in %d blocks", s.Blocks)
	}
}

func TestEveryChangeOfTypeIsCopiedOrReported(t *testing.T) {
	c, old, copied := copyCluster(t)
	fresh, outside := t.TempDir(), t.TempDir()
	kinds := map[string]func(path string){
		"file":  func(path string) { plantFile(t, path, "", path) },
		"empty": func(path string) { must(t, os.Mkdir(path, 0o755)) },
		"full":  func(path string) { plantFile(t, path, "f", path) },
		"link":  func(path string) { must(t, os.Symlink(outside, path)) },
	}
	for from, makeOld := range kinds {
		for to, makeFresh := range kinds {
			if from != to {
				makeOld(filepath.Join(old, from+"-to-"+to))
				makeFresh(filepath.Join(fresh, from+"-to-"+to))
			}
		}
	}
	c.run("put", "-r", old, "/changing")
	c.run("get", "-r", "/changing", copied)
	c.run("put", "-r", fresh, "/fresh")

	// Without --delete, an entry of another type is replaced, unless it is a directory that is not empty.
	putOut, getOut := c.fails("put", "-r", fresh, "/changing"), c.fails("get", "-r", "/fresh", copied)
	remote := target(t)
	c.run("get", "-r", "/changing", remote)
	for dir, out := range map[string]string{remote: putOut, copied: getOut} {
		got := snapshot(t, dir)
		for name, want := range snapshot(t, fresh) {
			if name == "full-to-file" || name == "full-to-link" {
				wantIn(t, out, name+" is a directory that is not empty", "add --delete")
				localStat(t, dir, name, "f")
			} else if got[name] != want {
				t.Fatalf("%s is %q, want %q", name, got[name], want)
			}
		}
	}
	c.run("put", "-r", "--delete", fresh, "/changing")
	c.run("get", "-r", "--delete", "/changing", copied)
	sameTrees(t, fresh, copied)
	if len(snapshot(t, outside)) != 1 {
		t.Error("something was written through a link")
	}
}

func TestWhatAKilledRunLeftIsRemoved(t *testing.T) {
	c, source, _ := copyCluster(t)
	c.run("put", plantFile(t, source, "f", "x"), "/tree/f")
	for name, run := range map[string]struct {
		stalled *process
		args    []string
		target  string
	}{
		"get":    {c.chunkservers[0], []string{"get", "/tree/f"}, "f"},
		"get -r": {c.chunkservers[0], []string{"get", "-r", "/tree"}, "."},
		"backup": {c.etcd[0], []string{"backup"}, "f"},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			args := append(run.args, filepath.Join(dir, run.target))
			count := func() int {
				entries, err := os.ReadDir(dir)
				must(t, err)
				return len(entries)
			}
			start := func(files int) *exec.Cmd {
				cmd := c.command(args...)
				must(t, cmd.Start())
				awaitTrue(t, "an unfinished file", func() bool { return count() >= files })
				return cmd
			}
			run.stalled.signal(syscall.SIGSTOP)
			defer run.stalled.signal(syscall.SIGCONT)
			// The second run must leave the file of the first alone while that one lives.
			first, second := start(1), start(2)
			must(t, second.Process.Kill())
			_ = second.Wait()
			run.stalled.signal(syscall.SIGCONT)
			must(t, first.Wait())
			if wantExit(t, 0, c.command(args...)); count() != 1 {
				t.Errorf("left: %v", snapshot(t, dir))
			}
		})
	}
}

// awaitTrue is eventually for a condition, which it checks more often.
func awaitTrue(t testing.TB, what string, ok func() bool) {
	t.Helper()
	for deadline := time.Now().Add(20 * time.Second); !ok(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("still waiting for %s", what)
		}
	}
}
