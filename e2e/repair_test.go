//go:build linux

package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/flatdfs/flatdfs/client"
)

var quick = []string{"--repair-after", "1s", "--grace", "0", "--client-timeout", "2s"}

// rot flips a bit of a file's copy on a small disk.
func (c *cluster) rot(disk int, path string) {
	image, err := os.ReadFile(c.disk(disk))
	must(c.t, err)
	f, err := os.OpenFile(c.disk(disk), os.O_WRONLY, 0)
	must(c.t, err)
	defer f.Close()
	at := bytes.LastIndex(image, []byte("<"+path+">"))
	if at < 0 {
		c.t.Fatalf("disk %d has no copy of %s", disk, path)
	}
	_, err = f.WriteAt([]byte{'='}, int64(at))
	must(c.t, errors.Join(err, f.Sync()))
}

func TestWritesGoOnWithFewerCopiesUntilTooFewAreUp(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{chunkservers: 3, replicas: 3, masterFlags: []string{"--grace", "0"}})
	sdk := c.dial()
	before := sample{"/before", 100, 100}.write(t, sdk)
	_ = c.chunkservers[0].stop(syscall.SIGKILL)
	during := sample{"/during", 100, 100}.write(t, sdk)
	c.awaitDisks(2)
	wantIn(t, c.run("status"), "degraded, with 2 of 3 copies")
	wantIn(t, c.fails("fsck"), "MISSING COPIES: 200 blocks", "/before/0")

	must(t, c.chunkservers[1].stop(syscall.SIGTERM))
	err := sdk.WriteFile(t.Context(), "/refused", []byte("x"))
	if !errors.Is(err, client.ErrUnavailable) || !strings.Contains(err.Error(), "--min-replicas") {
		t.Errorf("with one chunkserver: %v", err)
	}
	wantIn(t, c.fails("status"), "a write needs 2 chunkservers (--min-replicas), and the cluster has 1 up")
	during.check(t, sdk)

	c.chunkservers[0].start()
	c.chunkservers[1].start()
	c.awaitDisks(3)
	if s := c.awaitTidy(); s.CopiedBlocks != 100 {
		t.Errorf("%d blocks were copied", s.CopiedBlocks)
	}
	c.run("fsck", "--deep")
	before.check(t, sdk)
}

func TestDamagedCopiesAreReplacedAndLostFilesNamed(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{
		chunkservers: 3, replicas: 3, diskSize: "32MiB",
		masterFlags: quick, chunkserverFlags: []string{"--cache", "0"},
	})
	sdk := c.dial()
	files := sample{"/f", 10, 100}.write(t, sdk)
	c.awaitTidy()
	for i := range 3 { // each file keeps one good copy, each on another disk
		c.rot(i, files.path(i))
		c.rot((i+1)%3, files.path(i))
	}
	files.check(t, sdk)
	c.awaitHealthy()

	for disk := range 3 {
		c.rot(disk, files.path(9))
	}
	wantIn(t, c.fails("cat", files.path(9)), files.path(9), "damaged")
	wantIn(t, c.fails("fsck", "--deep"), "LOST: 1 block", "\n  /f/9\n")
	c.await("the loss to show", func(s *client.Status) bool { return s.LostBlocks == 1 })
	sample{"/f", 9, 100}.check(t, sdk)
	c.run("rm", files.path(9))
	c.run("fsck", "--deep")
}

func TestScrubFindsWhatNobodyReads(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{
		chunkservers: 2, replicas: 2, diskSize: "32MiB", chunkserverFlags: []string{"--scrub-interval", "500ms"},
	})
	files := sample{"/f", 10, 100}.write(t, c.dial())
	c.rot(1, files.path(3))
	c.await("a copy to be replaced", func(s *client.Status) bool { return s.CopiedBlocks == 1 })
	c.run("fsck", "--deep")
}

func TestAServerThatReturnsAfterItWasReplacedLosesItsSurplus(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{chunkservers: 4, replicas: 3, masterFlags: quick})
	sdk := c.dial()
	kept, removed := sample{"/kept", 2100, 100}.write(t, sdk), sample{"/removed", 2100, 100}.write(t, sdk)
	_ = c.chunkservers[0].stop(syscall.SIGKILL)
	c.awaitDisks(3)
	c.awaitTidy()
	c.run("rm", "-r", removed.dir)
	c.chunkservers[0].start()
	c.awaitDisks(4)
	c.awaitTidy()
	kept.check(t, sdk)
	if _, err := sdk.Stat(t.Context(), removed.dir); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a removed folder: %v", err)
	}
	c.run("fsck", "--deep")
}

func TestTheOnlyCopyOnAReplacedServerIsKeptAndUsed(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{chunkservers: 2, replicas: 2, diskSize: "32MiB", masterFlags: quick})
	sdk := c.dial()
	files := sample{"/f", 10, 100}.write(t, sdk)
	_ = c.chunkservers[0].stop(syscall.SIGKILL)
	c.rot(1, files.path(3))
	c.addChunkserver().start()
	c.await("repair to find the loss", func(s *client.Status) bool {
		return s.LostBlocks == 1 && s.UnderReplicatedBlocks == 0
	})
	c.chunkservers[0].start()
	c.awaitHealthy()
	files.check(t, sdk)
}

func TestANewDiskIsFilledADrainedOneEmptiedAndReplicasChange(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{chunkservers: 2, replicas: 2, diskSize: "128MiB", masterFlags: []string{"--grace", "0"}})
	sdk := c.dial()
	var folders []sample
	for i := range 30 {
		folders = append(folders, sample{fmt.Sprint("/", i), 10, 100_000}.write(t, sdk))
	}
	first := c.chunkservers[0]
	wantIn(t, c.fails("drain", first.address),
		"drain "+first.address+": each of 2 copies needs a chunkserver, and 1 would be left")
	wantIn(t, c.fails("drain", "nowhere:1"), "no chunkserver has the address")

	tiny := c.addChunkserver()
	tiny.set("--size", "16MiB")
	tiny.start()
	c.awaitDisks(3)
	wantIn(t, c.fails("drain", first.address), "no room")

	fresh := c.addChunkserver()
	fresh.start()
	on := func(s *client.Status, p *process) int64 {
		isOnServer := func(d client.DiskStatus) bool { return d.Address == p.address }
		return s.Disks[max(slices.IndexFunc(s.Disks, isOnServer), 0)].Blocks
	}
	c.awaitDisks(4)
	c.await("the new disk to take its share", func(s *client.Status) bool { return on(s, fresh) > 150 })

	wantIn(t, c.run("drain", first.address), "safe to remove")
	if s := c.awaitTidy(); on(s, first) != 0 {
		t.Errorf("%+v", s)
	}
	must(t, errors.Join(first.stop(syscall.SIGTERM), os.Remove(c.disk(0))))
	c.run("fsck", "--deep")

	for _, replicas := range []int64{1, 2} {
		must(t, c.masters[0].stop(syscall.SIGTERM))
		c.masters[0].set("--replicas", fmt.Sprint(replicas))
		c.masters[0].start()
		c.await(fmt.Sprint(replicas, " copies"), func(s *client.Status) bool {
			return on(s, c.chunkservers[1])+on(s, tiny)+on(s, fresh) == 300*replicas && s.UnderReplicatedBlocks == 0
		})
	}
	for _, folder := range folders {
		folder.check(t, sdk)
	}
}

func TestTheCopyThatStaysIsReadBeforeOthersAreDropped(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{chunkservers: 2, replicas: 2, diskSize: "32MiB"})
	files := sample{"/f", 2, 100}.write(t, c.dial())
	c.rot(0, files.path(0))
	c.rot(1, files.path(1))
	must(t, c.masters[0].stop(syscall.SIGTERM))
	c.masters[0].set("--replicas", "1")
	c.masters[0].start()
	c.await("one copy", func(s *client.Status) bool { return s.Disks[0].Blocks+s.Disks[1].Blocks == 2 })
	files.check(t, c.dial())
}

func TestASlowServerIsGoneAround(t *testing.T) {
	skipIfShort(t) // under the race detector every server is slow
	t.Parallel()
	c := newCluster(t, shape{chunkservers: 4, replicas: 3})
	slow := newProxy(t, c.chunkservers[0].address)
	c.chunkservers[0].set("--advertise", slow.address)
	c.start()
	sdk := c.dial()
	files := sample{"/f", 16, 200_000}.write(t, sdk)
	for i := range 8 {
		must(t, sdk.WriteFile(t.Context(), fmt.Sprint("/striped/", i), make([]byte, 4<<20)))
	}
	const delay = 1500 * time.Millisecond
	slow.delay.Store(int64(delay))
	// A file of four extents has a block on every server, so a call that waited for the slow server would
	// show its delay.
	for name, call := range map[string]func() error{
		"reads":  func() error { _, err := sdk.ReadFile(t.Context(), "/striped/0"); return err },
		"writes": func() error { return sdk.WriteFile(t.Context(), "/new", make([]byte, 4<<20)) },
	} {
		eventually(t, name+" to go around it", func() error {
			start := time.Now()
			if must(t, call()); time.Since(start) >= delay {
				return errors.New("it took " + time.Since(start).String())
			}
			return nil
		})
	}
	files.check(t, sdk)
}

func TestAFileRemovedWhileItsServerWasDownIsFreed(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{masters: 2, chunkservers: 1, replicas: 1, masterFlags: []string{"--grace", "0"}})
	sdk, server := c.dial(), c.chunkservers[0]
	must(t, sdk.WriteFile(t.Context(), "/f", []byte("x")))
	_ = server.stop(syscall.SIGKILL)
	must(t, sdk.Remove(t.Context(), "/f"))
	leader, _ := c.leader()
	must(t, leader.stop(syscall.SIGTERM)) // its pending delete of the block is lost with it
	server.start()
	c.awaitDisks(1)
	c.run("fsck") // its inventory finds the block under the client's open grant
	must(t, sdk.Close())
	c.await("the space", func(s *client.Status) bool { return s.UsedBytes == 0 })
}

func TestAClientThatDiesLeavesNoFileAndNoSpace(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{chunkservers: 1, replicas: 1, masterFlags: quick})
	put := c.command("put", "-", "/large")
	pipe, err := put.StdinPipe()
	must(t, errors.Join(err, put.Start()))
	_, err = pipe.Write(make([]byte, 40<<20))
	must(t, err)
	c.await("blocks to arrive", func(s *client.Status) bool { return s.UsedBytes > 0 })
	must(t, put.Process.Kill())
	_ = put.Wait()
	c.await("the space to come back", func(s *client.Status) bool { return s.UsedBytes == 0 && s.Files == 0 })
}
