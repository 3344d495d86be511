//go:build linux

package e2e

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/flatdfs/flatdfs/client"
)

// mirrored describes a tree by all that a mirror keeps, with paths from its top.
func mirrored(t testing.TB, sdk *client.Client, top string) string {
	var lines strings.Builder
	firstNames := map[uint64]string{}
	must(t, sdk.Walk(t.Context(), top, func(path string, info *client.Info, err error) error {
		must(t, err)
		var data []byte
		if info.Mode().IsRegular() {
			data, err = sdk.ReadFile(t.Context(), path)
			must(t, err)
		}
		name := strings.TrimPrefix(path, top)
		if firstNames[info.Inode()] == "" {
			firstNames[info.Inode()] = name
		}
		xattrs, err := sdk.Xattrs(t.Context(), path)
		maps.DeleteFunc(xattrs, func(name string, _ []byte) bool { return strings.Contains(name, ".mirror") })
		uid, gid := info.Owner()
		fmt.Fprintf(&lines, "%q %v %d:%d %d %q %x %q %q\n", name, info.Mode(), uid, gid, info.ModTime().UnixNano(),
			info.LinkTarget(), sha256.Sum256(data), firstNames[info.Inode()], xattrs)
		return err
	}))
	return lines.String()
}

// mixUp makes random changes of every kind. Files keep one size and one time, so only the diff can tell of a rewrite.
func mixUp(t testing.TB, sdk *client.Client, top string, r *rand.Rand, count int) {
	ctx, then := t.Context(), time.Unix(1e9, 0)
	path := func() string {
		name := top
		for range 1 + r.IntN(3) {
			name += "/" + string(rune('a'+r.IntN(3)))
		}
		return name
	}
	for range count {
		switch data := fmt.Appendf(nil, "%016x", r.Uint64()); r.IntN(14) {
		case 0, 1, 2:
			_ = sdk.WriteFile(ctx, path(), data, client.WithModTime(then))
		case 3:
			_ = sdk.WriteFile(ctx, path(), data, client.WithModTime(then), client.Unlinking())
		case 4:
			_ = sdk.MkdirAll(ctx, path(), []fs.FileMode{0o755, 0o555}[r.IntN(2)])
		case 5, 6:
			_ = sdk.Rename(ctx, path(), path())
		case 7:
			_ = sdk.Exchange(ctx, path(), path())
		case 8:
			_ = sdk.RemoveAll(ctx, path())
		case 9, 10:
			_ = sdk.Link(ctx, path(), path())
		case 11:
			_ = sdk.Symlink(ctx, fmt.Sprint("/nowhere", r.IntN(9)), path())
		case 12:
			_ = sdk.Chmod(ctx, path(), 0o700|fs.FileMode(r.IntN(0o100)))
		default:
			_ = sdk.Setxattr(ctx, path(), "user.a", data, 0)
		}
	}
}

func TestAMirrorFollowsEveryChangeThroughInterruptions(t *testing.T) {
	t.Parallel()
	small := shape{chunkservers: 1, replicas: 1}
	c, other := startCluster(t, small), startCluster(t, small)
	sdk, otherSDK, folder, seed := c.dial(), other.dial(), target(t), *faultSeed
	r, rounds := rand.New(rand.NewPCG(seed, 0)), 8*int(*faultSeeds)
	if testing.Short() {
		rounds = 3
	}
	c.run("volume", "create", "/v")
	c.run("volume", "create", "/v/inner")
	for round := range rounds {
		for _, to := range []string{folder, "flatdfs://" + other.address() + "/copy"} {
			mixUp(t, sdk, "/v", r, 25)
			mixUp(t, sdk, "/v/inner", r, 5)
			began := time.Now()
			c.run("ls", "/")
			killed := c.command("mirror", "/v", to, "--keep", "3")
			must(t, killed.Start())
			time.Sleep(time.Duration(float64(time.Since(began)) * (0.8 + 2*r.Float64())))
			_, _ = killed.Process.Kill(), killed.Wait()
			mixUp(t, sdk, "/v", r, r.IntN(5))
			c.run("mirror", "/v", to, "--keep", "3", fmt.Sprint("--full=", r.IntN(4) == 0))

			copied := "/copy"
			if to == folder {
				copied = fmt.Sprint("/from-folder/", round)
				other.run("put", "-r", folder, copied)
			}
			wantSameManifest(t, mirrored(t, otherSDK, copied), mirrored(t, sdk, "/v"))
		}
	}
	if listed := c.run("snapshot", "ls", "/v"); strings.Count(listed, "mirror-") != 2 {
		t.Errorf("the source has:\n%s", listed)
	}
	whole, err := otherSDK.Snapshots(t.Context(), "/copy")
	if must(t, err); len(whole) != 3 {
		t.Fatalf("the target has %+v", whole)
	}
	wantSameManifest(t, mirrored(t, otherSDK, whole[2].Path), mirrored(t, sdk, "/v"))
}

func TestAMirrorSendsOnlyTheDifference(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{chunkservers: 1, replicas: 1})
	sdk, folder := c.dial(), target(t)
	sample{"/old/files", 20, 100}.write(t, sdk)
	const likeUnfinished = "/.flatdfs-0123456789abcdef-0.part"
	must(t, sdk.WriteFile(t.Context(), likeUnfinished, nil))
	c.run("mirror", "/", folder)
	before := localStat(t, folder, "old/files/7").Ino
	must(t, errors.Join(sdk.MkdirAll(t.Context(), "/new", 0o755), sdk.Rename(t.Context(), "/old", "/new/name"),
		sdk.Chmod(t.Context(), "/new/name/files/7", 0o600)))
	c.run("mirror", "/", folder)
	if after := localStat(t, folder, "new/name/files/7"); after.Ino != before || after.Mode&0o777 != 0o600 {
		t.Errorf("the file was copied again, or has the mode %o", after.Mode)
	}
	localStat(t, folder, likeUnfinished)
}

func TestAMirrorGetsPastARenameThatItsTargetRefuses(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{chunkservers: 1, replicas: 1})
	sdk, folder := c.dial(), target(t)
	sample{"/old", 1, 100}.write(t, sdk)
	c.run("mirror", "/", folder)
	plantFile(t, folder, "new/in-the-way", "")
	c.run("mv", "/old", "/new")
	c.fails("mirror", "/", folder)
	c.run("mirror", "/", folder)
	if got := slices.Sorted(maps.Keys(snapshot(t, folder))); !slices.Equal(got, []string{".", "new", "new/0"}) {
		t.Errorf("the folder has %q", got)
	}
}

func TestAMirrorGetsPastATreeTooLargeForTheTarget(t *testing.T) {
	folder := mountExt4(t, "16M", "").dir + "/copy"
	c := startCluster(t, shape{chunkservers: 1, replicas: 1})
	sample{"/large", 200, 512 << 10}.write(t, c.dial())
	wantIn(t, c.fails("mirror", "/", folder), "no space left")
	c.run("rm", "-r", "/large")
	c.run("mirror", "/", folder)
}

func TestAMirrorRefusesATargetThatHoldsSomethingElse(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{chunkservers: 1, replicas: 1})
	sdk, folder, cluster := c.dial(), target(t), "flatdfs://"+c.address()
	sample{"/a", 1, 100}.write(t, sdk)
	c.run("volume", "create", "/a")
	c.run("volume", "create", "/b")
	plantFile(t, folder, "mine", "text")
	wantIn(t, c.fails("mirror", "/a", folder), "not a mirror")
	wantIn(t, c.fails("mirror", "/b", cluster+"/a"), "not a mirror")
	wantIn(t, c.fails("mirror", "/a", cluster+"/a/inside"), "in the volume itself")
	must(t, errors.Join(sdk.Mkdir(t.Context(), "/a/d", 0o755), sdk.Symlink(t.Context(), "/a/d", "/link")))
	wantIn(t, c.fails("mirror", "/a", cluster+"/link/inside"), "in the volume itself")
	wantIn(t, c.fails("mirror", "/a/0", folder+"/new"), "not a volume")
	c.run("mirror", "/a", folder+"/new")
	wantIn(t, c.fails("mirror", "/b", folder+"/new"), "another volume", "--adopt")
	wantIn(t, c.fails("mirror", "/b", folder+"/new/b"), "in another mirror")
	link := target(t)
	must(t, os.Symlink(folder+"/new/d", link))
	wantIn(t, c.fails("mirror", "/b", link+"/b"), "in another mirror")
	all, err := sdk.Snapshots(t.Context(), "/a")
	// This is what the mirror sees after a backup has been restored.
	must(t, errors.Join(err, sdk.RemoveSnapshot(t.Context(), "/a", all[0].Name), sdk.Remove(t.Context(), "/a/0")))
	wantIn(t, c.fails("mirror", "/a", folder+"/new"), "only copy", "--full")
	got := slices.Sorted(maps.Keys(snapshot(t, folder)))
	if !slices.Equal(got, []string{".", "mine", "new", "new/0", "new/d"}) {
		t.Errorf("the folder has %q", got)
	}
	c.run("mirror", "/b", folder+"/new", "--adopt")
	if _, err := os.Stat(filepath.Join(folder, "new/0")); !errors.Is(err, syscall.ENOENT) {
		t.Errorf("the other volume's file: %v", err)
	}
}

func TestOnlyOneRunWritesAMirror(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{chunkservers: 1, replicas: 1})
	sdk, folder := c.dial(), t.TempDir()
	sample{"/v", 1, 100}.write(t, sdk)
	c.run("volume", "create", "/v")
	c.chunkservers[0].signal(syscall.SIGSTOP) // so that the first runs cannot end
	var runs []*exec.Cmd
	for i, to := range []string{folder, "flatdfs://" + c.address() + "/copy"} {
		runs = append(runs, c.command("mirror", "/v", to))
		must(t, runs[i].Start())
		awaitTrue(t, "its snapshot", func() bool { return strings.Count(c.run("snapshot", "ls", "/v"), "mirror-") > i })
		wantIn(t, c.fails("mirror", "/v", to), "another run")
	}
	c.chunkservers[0].signal(syscall.SIGCONT)
	must(t, errors.Join(runs[0].Wait(), runs[1].Wait()))
}

func TestAMirrorJoinsLinksThatComeBackFromTheTrash(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{chunkservers: 1, replicas: 1})
	sdk, folder, ctx := c.dial(), target(t), t.Context()
	c.run("volume", "set", "--trash", "1h", "/")
	deep := "/tree" + strings.Repeat("/d", 500) // which makes a few links too many to separate
	must(t, errors.Join(sdk.WriteFile(ctx, "/kept", nil), sdk.MkdirAll(ctx, deep, 0o755)))
	inFlight(t, 300, func(i int) error { return sdk.Link(ctx, "/kept", fmt.Sprint("/tree/", i)) })
	for _, command := range [][]string{{"rm", "-r"}, {"trash", "restore"}} {
		c.run(append(command, "/tree")...)
		c.run("mirror", "/", folder)
	}
	if links := localStat(t, folder, "kept").Nlink; links != 301 {
		t.Errorf("the file has %d names", links)
	}
}

// BenchmarkMirrorTree compares a first run with get -r, for -tree.
func BenchmarkMirrorTree(b *testing.B) {
	c, f := startCluster(b, shape{chunkservers: 1, replicas: 1, diskSize: "64GiB"}), figures{}
	c.run("put", "-r", cmp.Or(*treeFlag, goSource(b)), "/tree")
	c.run("volume", "create", "/tree")
	for b.Loop() {
		for _, command := range [][]string{{"get", "-r"}, {"mirror"}} {
			folder := target(b)
			output(b, exec.Command("sync"))
			f.time("s/"+command[0], func() { c.run(append(command, "/tree", folder)...) })
		}
	}
	f.report(b)
}
