//go:build linux

package e2e

import (
	"bytes"
	"crypto/rand"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/flatdfs/flatdfs/client"
)

// randomVolume gives a chunkserver a volume of random bytes that starts with header.
func (c *cluster) randomVolume(i int, header string) []byte {
	image := make([]byte, 16<<20)
	_, _ = rand.Read(image)
	copy(image, header)
	must(c.t, os.MkdirAll(filepath.Dir(c.disk(i)), 0o700))
	must(c.t, os.WriteFile(c.disk(i), image, 0o600))
	return image
}

// refusal starts a chunkserver that must leave its volume as it is, and returns what it printed.
func (c *cluster) refusal(i int, image []byte) string {
	c.t.Helper()
	p := c.chunkservers[i]
	before := p.output()
	if p.start(); p.wait() == nil || !bytes.Equal([]byte(readText(c.t, c.disk(i))), image) {
		c.t.Fatalf("the volume was not refused untouched:\n%s", p.output())
	}
	return strings.TrimPrefix(p.output(), before)
}

func TestANewVolumeOfRandomBytesIsFormattedOnRequest(t *testing.T) {
	t.Parallel()
	c := newCluster(t, shape{chunkservers: 1, replicas: 1})
	p := c.chunkservers[0]
	wantIn(t, c.refusal(0, c.randomVolume(0, "")), "unknown data and was left untouched", "--format-unknown")
	p.args = append(p.args, "--format-unknown")
	c.start()
	files := sample{"/f", 100, 5000}.write(t, c.dial())
	_ = p.stop(syscall.SIGKILL)
	p.start()
	files.check(t, c.dial())

	must(t, p.stop(syscall.SIGTERM))
	image := []byte(readText(t, c.disk(0)))
	_, _ = rand.Read(image[:1<<20])
	must(t, os.WriteFile(c.disk(0), image, 0o600))
	wantIn(t, c.refusal(0, image), "the tail of disk")
}

func TestAWipeErasesOneDiskOnce(t *testing.T) {
	t.Parallel()
	c := newCluster(t, shape{chunkservers: 1, replicas: 1, chunkserverFlags: []string{"--name", "first"}})
	p, image := c.chunkservers[0], c.randomVolume(0, "XFSB")
	refusal := c.refusal(0, image)
	wantIn(t, refusal, "an XFS file system", "--wipe")
	order := regexp.MustCompile(`first:\S+`).FindString(refusal)
	p.args = append(p.args, "--format-unknown", "--wipe", order)

	// The order to wipe applies to no other server, no other path and no other contents.
	p.set("--name", "second")
	c.refusal(0, image)
	p.set("--name", "first")
	twin := c.path("twin")
	must(t, os.WriteFile(twin, image, 0o600))
	wantIn(t, c.fails("chunkserver", "--listen", p.address, "--name", "first",
		"--wipe", order, "--device", twin), "XFS")
	c.refusal(0, c.randomVolume(0, "XFSB"))

	must(t, os.WriteFile(c.disk(0), image, 0o600))
	c.start()
	files := sample{"/f", 100, 5000}.write(t, c.dial())
	_ = p.stop(syscall.SIGKILL)
	p.start()
	files.check(t, c.dial())
}

func TestADiskThatVanishesIsReportedAndAvoided(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{chunkservers: 3, replicas: 2, diskSize: "32MiB", masterFlags: quick})
	must(t, os.Truncate(c.disk(0), 0))
	shrunk := func(d client.DiskStatus) bool { return strings.Contains(d.Failure, "shrunk") }
	c.await("the failure", func(s *client.Status) bool { return slices.ContainsFunc(s.Disks, shrunk) })
	files := sample{"/f", 100, 100}.write(t, c.dial())
	c.awaitHealthy()
	files.check(t, c.dial())
}

func TestADeviceThatCannotBeOpenedCostsOnlyItself(t *testing.T) {
	if !*useDevices {
		t.Skip("needs root; run with -devices")
	}
	c := newCluster(t, shape{chunkservers: 1, replicas: 1})
	dir := c.path("mount")
	must(t, os.Mkdir(dir, 0o700))
	must(t, syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=1m"))
	t.Cleanup(func() { must(t, syscall.Unmount(dir, syscall.MNT_DETACH)) })

	// Major 60 is kept for local use, so no driver answers.
	must(t, syscall.Mknod(dir+"/no-driver", syscall.S_IFBLK|0o600, 60<<8))
	shell(t, "truncate -s 16M %s/read-only %s", dir, c.path("backing"))
	must(t, syscall.Mount("", dir, "", syscall.MS_REMOUNT|syscall.MS_RDONLY, ""))
	detached := strings.TrimSpace(output(t, exec.Command("losetup", "--find", "--show", c.path("backing"))))
	t.Cleanup(func() { shell(t, "losetup --detach %s", detached) })
	shell(t, "truncate -s 0 %s && losetup --set-capacity %s", c.path("backing"), detached)

	p := c.chunkservers[0]
	p.set("--device", dir+"/no-driver,"+dir+"/read-only,"+detached)
	c.start()
	sample{"/f", 10, 100}.write(t, c.dial()).check(t, c.dial())
	wantIn(t, p.output(), "no such device", "read-only file system", "size is zero")
	if strings.Count(p.output(), "left out") != 3 {
		t.Error(p.output())
	}
}
