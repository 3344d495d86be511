//go:build linux

package e2e

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/pkg/flatlfs"
)

const (
	formats       = "../promised/formats"
	presentFormat = 2 // of the namespace
)

var newFixture = flag.Bool("promise.format", false,
	"store a fixture of the present format versions, unless there is one")

// fixture is what a cluster with one disk left behind when it was killed. Its
// manifest describes the tree, which is also that of its backup.
type fixture string

// presentFixture returns the fixture for the format versions that this build writes in backups and on disks.
func presentFixture(c *cluster) fixture {
	c.run("backup", c.path("backup"))
	_, stored, _ := strings.Cut(readText(c.t, c.path("backup")), "\n")
	return fixture(fmt.Sprintf("%s/disk-%d-etcd-%d.tar.gz", formats, flatlfs.FormatVersion, stored[0]))
}

// populate makes every kind of row of format 1, and blocks on both sides of each size at which their form changes.
func populate(t *testing.T, sdk *client.Client, dir string) {
	ctx := t.Context()
	for _, size := range []int{0, 1, 4096, 4097, 65536, 65537, 1<<20 + 1} {
		data := bytes.Repeat([]byte(fmt.Sprint(dir, size)), size)[:size]
		must(t, sdk.WriteFile(ctx, fmt.Sprint(dir, "/sizes/", size), data,
			client.WithMode(0o750|fs.ModeSetgid), client.WithModTime(time.Unix(-int64(size), 7))))
	}
	sample{dir + "/many", 150, 40}.write(t, sdk)
	sample{dir + "/removed", 20, 40}.write(t, sdk)
	for i, offset := range []int64{0, 5000, 20_000, 70 << 20} { // grows from small, and has holes
		f, err := sdk.OpenFile(ctx, dir+"/grown", os.O_WRONLY|os.O_CREATE, 0o600)
		must(t, err)
		_, err = f.WriteAt(fmt.Append(nil, "part ", i), offset)
		must(t, errors.Join(err, f.Close()))
	}
	must(t, errors.Join(
		sdk.Truncate(ctx, dir+"/sizes/4097", 100),
		sdk.RemoveAll(ctx, dir+"/removed"),
		sdk.Mkdir(ctx, dir+"/empty", 0o700|fs.ModeSticky),
		sdk.Rename(ctx, dir+"/many/7", dir+"/é \xff\n"),
		sdk.Symlink(ctx, "sizes/1", dir+"/link"),
		sdk.Chown(ctx, dir+"/grown", 1000, 70000),
	))
}

// populateFormat2 makes what format 2 added.
func populateFormat2(t *testing.T, sdk *client.Client, dir string) {
	ctx, volume := t.Context(), dir+"/volume"
	xattrs := client.WithXattrs(map[string][]byte{"user.empty": {}, "user.\xff": {0, 1, 0xff}})
	must(t, errors.Join(
		sdk.WriteFile(ctx, volume+"/file", []byte(dir), xattrs, client.WithAccessTime(time.Unix(-5, 9))),
		sdk.WriteFile(ctx, volume+"/punched", bytes.Repeat([]byte("hole"), 3<<18)),
		sdk.WriteFile(ctx, volume+"/first name", []byte("outlives its first name")),
		sdk.Link(ctx, volume+"/file", volume+"/second name"),
		sdk.Link(ctx, volume+"/first name", volume+"/last name"),
		sdk.Remove(ctx, volume+"/first name"),
		sdk.CreateVolume(ctx, volume, client.WithQuota(1<<40), client.WithMaxFiles(1000)),
		sdk.CreateVolume(ctx, volume+"/inner", client.WithMaxFiles(7)),
		sdk.Setxattr(ctx, volume, "user.large", bytes.Repeat([]byte("x"), 64<<10), 0),
		sdk.Symlink(ctx, "file", volume+"/symlink", xattrs),
		sdk.Link(ctx, volume+"/symlink", volume+"/linked symlink"),
		sdk.Mknod(ctx, volume+"/fifo", fs.ModeNamedPipe|0o600, 0, 0),
		sdk.Mknod(ctx, volume+"/socket", fs.ModeSocket|0o700, 0, 0),
		sdk.Mknod(ctx, volume+"/char", fs.ModeDevice|fs.ModeCharDevice|0o666, 1, 3),
		sdk.Mknod(ctx, volume+"/block", fs.ModeDevice|0o660, 259, 70000, client.WithOwner(0, 6)),
		sdk.Exchange(ctx, volume+"/fifo", volume+"/socket"),
		sdk.Clone(ctx, volume+"/punched", volume+"/inner/whole"),
		sdk.SetVolume(ctx, volume+"/inner", client.WithQuota(1)), // below its usage
	))
	f, err := sdk.OpenFile(ctx, volume+"/punched", os.O_RDWR, 0)
	must(t, err)
	must(t, errors.Join(f.PunchHole(1<<20, 1<<20), f.Close(), sdk.Clone(ctx, volume, dir+"/cloned")))
}

// populateKept adds snapshots and a trash to what populateFormat2 has made.
func populateKept(t *testing.T, sdk *client.Client, dir string) {
	const century = 100 * 365 * 24 * time.Hour
	ctx, volume := t.Context(), dir+"/volume"
	must(t, errors.Join(
		sdk.Clone(ctx, volume, dir+"/kept"),
		sdk.CreateVolume(ctx, dir+"/kept", client.WithTrash(century), client.WithWeekly(3)),
		sdk.CreateVolume(ctx, dir+"/kept/inner"),
		sdk.Link(ctx, dir+"/kept/file", dir+"/kept/third name"),
		sdk.CreateSnapshotAll(ctx, dir+"/kept", "first"),
		sdk.Remove(ctx, dir+"/kept/third name"),
		sdk.Truncate(ctx, dir+"/kept/punched", 5<<19),
		sdk.RemoveVolumeAll(ctx, dir+"/kept/inner"),
		sdk.CreateSnapshot(ctx, dir+"/kept", "second"),
		sdk.WriteFile(ctx, dir+"/kept/punched", []byte("overwritten")),
		sdk.Rename(ctx, dir+"/kept/fifo", dir+"/kept/symlink"),
	))
}

func (f fixture) write(t *testing.T, c *cluster) {
	sdk := c.dial()
	populate(t, sdk, "/checkpointed")
	populateFormat2(t, sdk, "/checkpointed")
	populateKept(t, sdk, "/checkpointed")
	time.Sleep(8 * time.Second) // the master and the disk write their checkpoints
	populate(t, sdk, "/logged")
	populateFormat2(t, sdk, "/logged")
	populateKept(t, sdk, "/logged")
	must(t, os.WriteFile(c.path("manifest"), []byte(manifest(t, sdk, "/", presentFormat)), 0o644))
	c.run("backup", c.path("backup"))
	must(t, sdk.WriteFile(t.Context(), "/logged/sizes/0", []byte("only in the logs")))
	must(t, os.WriteFile(c.path("manifest-at-the-end"), []byte(manifest(t, sdk, "/", presentFormat)), 0o644))
	c.kill()
	output(t, exec.Command("tar", "--create", "--gzip", "--sparse", "--owner=0", "--group=0", "--numeric-owner",
		"--file", absolute(t, string(f)), "-C", c.dir,
		"manifest", "manifest-at-the-end", "backup", "etcd-0", "chunkserver-0"))
}

func absolute(t testing.TB, path string) string {
	path, err := filepath.Abs(path)
	must(t, err)
	return path
}

func TestThePresentFormatsHaveAFixture(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{chunkservers: 1, replicas: 1, diskSize: "32MiB"})
	f := presentFixture(c)
	if _, err := os.Stat(string(f)); err != nil && *newFixture {
		f.write(t, c)
	} else if err != nil {
		t.Errorf("%v; run this test with -promise.format", err)
	}
}

func TestDataOfEveryReleasedFormatOpensWhole(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	fixtures, err := os.ReadDir(formats)
	must(t, err)
	for _, f := range fixtures {
		for _, from := range []string{"etcd", "backup"} {
			t.Run(f.Name()+" from "+from, func(t *testing.T) {
				t.Parallel()
				var diskFormat, format int
				_, err := fmt.Sscanf(f.Name(), "disk-%d-etcd-%d.tar.gz", &diskFormat, &format)
				must(t, err)
				c, want := newCluster(t, shape{chunkservers: 1, replicas: 1}), "manifest-at-the-end"
				output(t, exec.Command("tar", "--extract", "--file", filepath.Join(formats, f.Name()), "-C", c.dir))
				c.run("disk", "check", c.disk(0))
				if from == "backup" {
					must(t, os.RemoveAll(c.etcdDir(0)))
					c.etcd[0].start()
					c.run("restore", "--etcd", c.etcd[0].address, c.path("backup"))
					must(t, c.etcd[0].stop(syscall.SIGTERM))
					want = "manifest"
				}
				c.start()
				sdk, want := c.dial(), readText(t, c.path(want))
				wantSameManifest(t, manifest(t, sdk, "/", format), want)
				if format < presentFormat {
					c.awaitFormat(presentFormat)
					migrated := manifest(t, sdk, "/logged/sizes", presentFormat)
					must(t, sdk.Close())
					c.kill()
					c.start()
					sdk = c.dial()
					wantSameManifest(t, manifest(t, sdk, "/", format), want)
					wantSameManifest(t, manifest(t, sdk, "/logged/sizes", presentFormat), migrated)
				}
				if diskFormat < flatlfs.FormatVersion {
					c.awaitUpgradedDisks()
				}
				c.run("fsck", "--deep")
				sample{"/new", 10, 4096}.write(t, sdk).check(t, sdk)
				must(t, errors.Join(
					sdk.CreateVolume(t.Context(), "/checkpointed"),
					sdk.Link(t.Context(), "/logged/grown", "/new/link"),
					sdk.Clone(t.Context(), "/logged", "/checkpointed/clone"),
				))
				wantUsageCounted(t, sdk)
			})
		}
	}
}
