//go:build linux

package e2e

import (
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/flatdfs/flatdfs/client"
)

// plantLinks makes a file for each group, such as "a dir/b", with all those names. The files look alike, so that only
// their links tell them apart.
func plantLinks(t *testing.T, dir string, groups ...string) {
	for _, group := range groups {
		names := strings.Fields(group)
		for _, name := range names {
			must(t, os.Remove(plantFile(t, dir, name, "")))
		}
		first := plantFile(t, dir, names[0], "same")
		setTime(t, first, time.Unix(1e9, 0))
		for _, name := range names[1:] {
			if err := os.Link(first, filepath.Join(dir, name)); err != nil {
				t.Skipf("no hard links here: %v", err)
			}
		}
	}
}

func localInodes(t *testing.T, dir string) func(string) uint64 {
	return func(name string) uint64 { return localStat(t, dir, name).Ino }
}

func remoteInodes(t *testing.T, sdk *client.Client, dir string) func(string) uint64 {
	return func(name string) uint64 { return remoteStat(t, sdk, dir+"/"+name).Inode() }
}

// wantLinks checks that each group is the names of one file, and that no two groups are of the same file.
func wantLinks(t *testing.T, inodeOf func(string) uint64, groups ...string) {
	t.Helper()
	files := map[uint64]string{}
	for name := range strings.FieldsSeq(strings.Join(groups, " ")) {
		files[inodeOf(name)] = strings.TrimSpace(files[inodeOf(name)] + " " + name)
	}
	if got := slices.Sorted(maps.Values(files)); !slices.Equal(got, slices.Sorted(slices.Values(groups))) {
		t.Fatalf("the files have the names %q, want %q", got, groups)
	}
}

func TestHardLinksFollowTheSourceBothWays(t *testing.T) {
	c, source, copied := copyCluster(t)
	sdk := c.dial()
	for _, groups := range [][]string{
		{"a b x/c", "x/d", "y/e y/f"},
		{"a", "b", "x/c", "x/d", "y/e", "y/f"},
		{"a b x/c x/d y/e y/f"},
		{"a x/c y/e", "b x/d y/f"},
		{"a b x/c", "x/d y/e y/f"},
	} {
		plantLinks(t, source, groups...)
		wantIn(t, c.run("put", "-r", "-n", source, "/tree"), "copy ")
		c.run("put", "-r", source, "/tree")
		wantLinks(t, remoteInodes(t, sdk, "/tree"), groups...)
		wantIn(t, c.run("get", "-r", "-n", "/tree", copied), "copy ")
		c.run("get", "-r", "/tree", copied)
		wantLinks(t, localInodes(t, copied), groups...)
		sameTrees(t, source, copied)

		if out := c.run("put", "-r", "-n", source, "/tree") + c.run("get", "-r", "-n", "/tree", copied); out != "" {
			t.Fatalf("with %q, a second run would make changes:\n%s", groups, out)
		}
	}
	c.run("put", "-r", "--overwrite", source, "/tree")
	c.run("get", "-r", "--overwrite", "--exclude", "a", "/tree", copied)
	wantLinks(t, localInodes(t, copied), "a", "b x/c", "x/d y/e y/f")
	sameTrees(t, source, copied)

	several := target(t) + "/"
	c.run("put", "-r", source+"/a", source+"/b", source+"/x", "/several/")
	c.run("get", "-r", "/several/a", "/several/b", "/several/x", several)
	wantLinks(t, localInodes(t, several), "a b x/c", "x/d")
}

func TestACopyLeavesTheOtherNamesOfItsTargetAlone(t *testing.T) {
	c, source, _ := copyCluster(t)
	sdk, ctx := c.dial(), t.Context()
	file := plantFile(t, source, "f", "new")
	for _, args := range [][]string{
		{"-r", source, "/tree"}, {file, "/tree/f"}, {file, "/tree"}, {"-", "/tree/f"},
	} {
		must(t, sdk.WriteFile(ctx, "/tree/f", []byte("older"), client.Unlinking()))
		must(t, sdk.RemoveAll(ctx, "/outside"))
		must(t, sdk.Link(ctx, "/tree/f", "/outside"))
		c.run(append([]string{"put"}, args...)...)
		outside, inside := c.run("cat", "/outside"), c.run("cat", "/tree/f")
		if outside != "older" || inside == outside {
			t.Errorf("after put %v, the target holds %q and its other name %q", args, inside, outside)
		}
	}

	// A link from outside is no reason to copy a file again.
	c.run("put", "-r", source, "/tree")
	must(t, sdk.Link(ctx, "/tree/f", "/snapshot"))
	c.run("put", "-r", source, "/tree")
	wantLinks(t, remoteInodes(t, sdk, ""), "tree/f snapshot")
}

func TestNamesThatCannotBeLinkedBecomeCopies(t *testing.T) {
	c, source, copied := copyCluster(t)
	sdk := c.dial()
	plantLinks(t, source, "a b volume/c volume/d")
	must(t, sdk.CreateVolume(t.Context(), "/tree/volume"))
	put := func() string { return wantExit(t, 0, c.command("put", "-r", source, "/tree")) }
	wantIn(t, put(), "could not keep the hard link of")
	versions := func() [2]client.Version {
		outer, inner := remoteStat(t, sdk, "/tree/a"), remoteStat(t, sdk, "/tree/volume/c")
		return [2]client.Version{outer.Version(), inner.Version()}
	}
	before := versions()
	if put(); versions() != before {
		t.Error("put copied a file again")
	}
	wantLinks(t, remoteInodes(t, sdk, "/tree"), "a b", "volume/c volume/d")

	get := func() string {
		return failingCalls(t, 0, c.command("get", "-r", "/tree", copied), unix.EPERM, unix.SYS_LINKAT)
	}
	wantIn(t, get(), "could not keep the hard link of")
	sameTrees(t, source, copied)
	inode := localInodes(t, copied)
	a, b := inode("a"), inode("b")
	if get(); inode("a") != a || inode("b") != b {
		t.Error("get copied a file again")
	}
}

func TestSpecialFilesTravelBothWays(t *testing.T) {
	c, source, copied := copyCluster(t)
	file := plantFile(t, source, "changing", "bytes")
	names := []string{"changing"}
	for name, kind := range map[string]uint32{
		"fifo": unix.S_IFIFO, "socket": unix.S_IFSOCK, "char": unix.S_IFCHR, "block": unix.S_IFBLK,
	} {
		// Devices need root. The major number is set aside for experiments, and nothing opens them.
		if unix.Mknod(filepath.Join(source, name), kind|0o640, int(unix.Mkdev(240, 300))) == nil {
			names = append(names, name)
		}
	}
	if os.Link(filepath.Join(source, "fifo"), filepath.Join(source, "twin")) != nil {
		t.Skip("no FIFOs or no hard links here")
	}
	roundTrip := func() {
		t.Helper()
		c.run("put", "-r", source, "/tree")
		c.run("get", "-r", "/tree", copied)
		for _, name := range names {
			want, got := localStat(t, source, name), localStat(t, copied, name)
			if got.Mode != want.Mode || got.Rdev != want.Rdev || got.Mtim != want.Mtim || got.Size != want.Size {
				t.Errorf("%s is %+v, want %+v", name, got, want)
			}
		}
		wantLinks(t, localInodes(t, copied), "fifo twin")
		if out := c.run("put", "-r", "-n", source, "/tree") + c.run("get", "-r", "-n", "/tree", copied); out != "" {
			t.Errorf("a second run would make changes:\n%s", out)
		}
	}
	roundTrip()
	must(t, os.Remove(file))
	must(t, unix.Mkfifo(file, 0o600))
	must(t, os.Chmod(filepath.Join(source, "fifo"), 0o604))
	roundTrip()
	must(t, os.Remove(file))
	plantFile(t, source, "changing", "again")
	roundTrip()

	refusing := target(t)
	out := failingCalls(t, 1, c.command("get", "-r", "/tree", refusing), unix.EPERM, unix.SYS_MKNODAT)
	wantIn(t, out, "it is a FIFO", "could not be copied; the rest were")
	wantIn(t, readText(t, filepath.Join(refusing, "changing")), "again")
	wantIn(t, c.fails("get", "/tree/fifo", filepath.Join(copied, "fifo")), "has no bytes to write")
}
