//go:build linux

package e2e

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/flatdfs/flatdfs/client"
)

func copyDisk(t testing.TB, from, to string) {
	must(t, os.MkdirAll(filepath.Dir(to), 0o755))
	output(t, exec.Command("cp", "--sparse=always", from, to))
}

// twin returns another chunkserver, not yet started, that runs on a copy of the first one's disk.
func (c *cluster) twin() *process {
	first := c.chunkservers[0]
	must(c.t, first.stop(syscall.SIGTERM))
	twin := c.addChunkserver()
	copyDisk(c.t, c.disk(0), c.disk(len(c.chunkservers)-1))
	first.start()
	c.awaitHolder(first)
	return twin
}

func (c *cluster) awaitHolder(p *process) {
	c.t.Helper()
	c.await(nameOf(p)+" to hold a disk", func(s *client.Status) bool {
		return slices.ContainsFunc(s.Disks, func(d client.DiskStatus) bool { return d.Up && d.Address == p.address })
	})
}

func (c *cluster) awaitInStatus(parts ...string) {
	c.t.Helper()
	eventually(c.t, "status to tell", func() error {
		out, _ := c.command("status").CombinedOutput()
		return lacking(string(out), parts...)
	})
}

func TestACopyOfADiskNeverServesBesideItOrInPlaceOfANewerOne(t *testing.T) {
	t.Parallel()
	for name, flags := range map[string][]string{"by address": nil, "with the same name": {"--name", "same"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := startCluster(t, shape{
				masters: 2, chunkservers: 1, replicas: 1, diskSize: "64MiB",
				masterFlags: []string{"--grace", "0"}, chunkserverFlags: flags,
			})
			sdk, first := c.dial(), c.chunkservers[0]
			before, removed := sample{"/before", 20, 100}.write(t, sdk), sample{"/removed", 20, 100}.write(t, sdk)
			twin := c.twin()
			untouched := c.run("disk", "inspect", "--json", c.disk(1))
			twin.start()
			c.awaitInStatus(c.disk(1), "is refused as disk", "a copy of the disk")
			must(t, sdk.RemoveAll(t.Context(), removed.dir))
			beside := sample{"/beside", 20, 100}.write(t, sdk)
			beside.check(t, sdk)

			// A new leader may hear from the copy first.
			leader, _ := c.leader()
			first.signal(syscall.SIGSTOP)
			must(t, leader.stop(syscall.SIGTERM))
			time.Sleep(time.Second)
			first.signal(syscall.SIGCONT)
			c.awaitInStatus("a copy of the disk")
			c.awaitHolder(first)

			_ = first.stop(syscall.SIGKILL)
			c.awaitInStatus("an older copy", "--name")
			c.awaitDisks(0)
			// The next leader must not mistake the copy for the disk's holder after a restart either.
			leader.start()
			c.awaitStandby()
			leader, _ = c.leader()
			must(t, leader.stop(syscall.SIGTERM))
			c.awaitInStatus("an older copy", "--name")
			first.start()
			c.awaitHolder(first)
			before.check(t, sdk)
			beside.check(t, sdk)
			must(t, twin.stop(syscall.SIGTERM))
			wantIn(t, untouched, `"blocks": 40`)
			wantIn(t, c.run("disk", "inspect", "--json", c.disk(1)), `"blocks": 40`)
		})
	}
}

func (c *cluster) awaitStandby() {
	c.t.Helper()
	c.await("a standby", func(s *client.Status) bool { return len(s.Standbys) > 0 })
}

func TestACopyAtTheHoldersFormerAddressIsStillACopy(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{
		chunkservers: 1, replicas: 1, diskSize: "64MiB", chunkserverFlags: []string{"--name", "first"},
	})
	first, twin := c.chunkservers[0], c.twin()
	after := sample{"/after", 5, 100}.write(t, c.dial())
	must(t, first.stop(syscall.SIGTERM))
	first.address, twin.address = twin.address, first.address
	first.set("--listen", first.address)
	twin.set("--listen", twin.address)
	twin.set("--name", "twin")
	twin.start()
	c.awaitInStatus(c.disk(1), "an older copy")
	first.start()
	c.awaitHolder(first)
	after.check(t, c.dial())
}

// After a restore, both the disk and its copy have marks that the restored log never handed out.
func TestACopyFromBeforeARestoreIsStillChecked(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{chunkservers: 2, replicas: 1, diskSize: "64MiB"})
	first, second, sdk := c.chunkservers[0], c.chunkservers[1], c.dial()
	files := sample{"/old", 40, 60000}.write(t, sdk)
	must(t, sdk.Close())
	c.run("backup", c.path("backup"))
	sample{"/later", 20, 100}.write(t, c.dial())
	twin := c.twin()
	c.restore(c.path("backup"))
	c.awaitDisks(2)
	c.run("drain", second.address) // so the disk gets blocks that are older than its copy's mark
	must(t, errors.Join(second.stop(syscall.SIGTERM), first.stop(syscall.SIGTERM)))
	twin.start()
	c.awaitInStatus("an older copy")
	first.start()
	c.awaitHolder(first)
	files.check(t, c.dial())
}

func TestTheOrderToWipeACopySparesTheOriginalAtTheSamePath(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{chunkservers: 1, replicas: 1, diskSize: "64MiB"})
	files := sample{"/f", 5, 100}.write(t, c.dial())
	first, twin := c.chunkservers[0], c.twin()
	for i, p := range c.chunkservers {
		p.dir = filepath.Dir(c.disk(i))
		p.replace("--device", filepath.Base(c.disk(i)))
	}
	twin.start()
	var order []string
	eventually(t, "the copy's log to have the order", func() error {
		order = regexp.MustCompile(`wipe\) to ([^\s"]+)`).FindStringSubmatch(twin.output())
		return lacking(twin.output(), "wipe) to ")
	})
	for _, p := range []*process{twin, first} {
		must(t, p.stop(syscall.SIGTERM))
		p.set("--wipe", order[1])
		p.start()
	}
	c.awaitDisks(2)
	files.check(t, c.dial())
}

func TestAWholeCopyTakesOverOnceTheHolderIsDown(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{chunkservers: 1, replicas: 1, diskSize: "64MiB"})
	sdk, first := c.dial(), c.chunkservers[0]
	before := sample{"/before", 20, 100}.write(t, sdk)
	twin := c.twin()
	twin.start()
	first.signal(syscall.SIGSTOP)
	c.awaitHolder(twin)
	first.signal(syscall.SIGCONT) // the client's grant still names this server
	after := sample{"/after", 20, 100}.write(t, sdk)
	c.awaitInStatus(c.disk(0), "is refused as disk")
	must(t, first.stop(syscall.SIGTERM))
	before.check(t, sdk)
	after.check(t, sdk)
}

func TestAnOlderCopyInADisksPlaceIsNoticedAtOnce(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{chunkservers: 2, replicas: 2, diskSize: "64MiB"})
	sdk, first, second := c.dial(), c.chunkservers[0], c.chunkservers[1]
	before, removed := sample{"/before", 20, 100}.write(t, sdk), sample{"/removed", 20, 100}.write(t, sdk)
	older := c.twin()
	must(t, sdk.RemoveAll(t.Context(), removed.dir)) // so the copy has more blocks than it should, not fewer
	c.awaitDisks(2)
	after := sample{"/after", 5, 100}.write(t, c.dial())
	must(t, first.stop(syscall.SIGTERM))
	must(t, second.stop(syscall.SIGTERM)) // so that repair has to wait

	older.set("--name", first.address)
	older.start()
	c.awaitHolder(older)
	// The command fails because there is no second server.
	wantIn(t, c.fails("status"), "1 disk lacks blocks that were stored on it", "outdated")
	second.start()
	c.await("repair", func(s *client.Status) bool {
		return !slices.ContainsFunc(s.Disks, func(d client.DiskStatus) bool { return d.Outdated || !d.Up })
	})
	must(t, second.stop(syscall.SIGTERM))
	before.check(t, sdk)
	after.check(t, sdk)
}
