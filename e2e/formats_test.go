//go:build linux

package e2e

import (
	"bytes"
	"crypto/sha256"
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

const formats = "../promised/formats"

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

func manifest(t testing.TB, sdk *client.Client) string {
	var lines strings.Builder
	must(t, sdk.Walk(t.Context(), "/", func(path string, info *client.Info, err error) error {
		var data []byte
		if err == nil && info.Mode().IsRegular() {
			data, err = sdk.ReadFile(t.Context(), path)
		}
		if err == nil {
			uid, gid := info.Owner()
			fmt.Fprintf(&lines, "%q %v %d:%d %d %d %d %q %x\n",
				path, info.Mode(), uid, gid, info.Size(), info.ModTime().UnixNano(),
				info.Version(), info.LinkTarget(), sha256.Sum256(data))
		}
		return err
	}))
	return lines.String()
}

// populate makes every kind of row, and blocks on both sides of each size at which their stored form changes.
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

func (f fixture) write(t *testing.T, c *cluster) {
	sdk := c.dial()
	populate(t, sdk, "/checkpointed")
	time.Sleep(8 * time.Second) // the master and the disk write their checkpoints
	populate(t, sdk, "/logged")
	must(t, os.WriteFile(c.path("manifest"), []byte(manifest(t, sdk)), 0o644))
	c.run("backup", c.path("backup"))
	must(t, sdk.WriteFile(t.Context(), "/logged/sizes/0", []byte("only in the logs")))
	must(t, os.WriteFile(c.path("manifest-at-the-end"), []byte(manifest(t, sdk)), 0o644))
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
	c := startCluster(t, shape{chunkservers: 1, replicas: 1, diskSize: "16MiB"})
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
				sdk := c.dial()
				if got, want := manifest(t, sdk), readText(t, c.path(want)); got != want {
					t.Fatalf("the tree is\n%.2000s\nand was\n%.2000s", got, want)
				}
				c.run("fsck", "--deep")
				sample{"/new", 10, 4096}.write(t, sdk).check(t, sdk)
			})
		}
	}
}
