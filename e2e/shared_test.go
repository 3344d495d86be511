//go:build linux

package e2e

import (
	"errors"
	"slices"
	"syscall"
	"testing"

	"github.com/flatdfs/flatdfs/client"
)

// wantCopy checks the files of a sample under another directory.
func (s sample) wantCopy(t testing.TB, sdk *client.Client, dir string) {
	t.Helper()
	s.each(t, func(i int) error {
		name := sample{dir: dir}.path(i)
		data, err := sdk.ReadFile(t.Context(), name)
		if err == nil && !slices.Equal(data, s.data(i)) {
			err = errors.New(name + " differs")
		}
		return err
	})
}

func TestASharedBlockIsRepairedOnceAndItsLossNamesEveryFile(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{
		chunkservers: 2, replicas: 2, diskSize: "32MiB", masterFlags: quick, chunkserverFlags: []string{"--cache", "0"},
	})
	sdk, ctx := c.dial(), t.Context()
	files := sample{"/f", 10, 100}.write(t, sdk)
	must(t, errors.Join(sdk.Clone(ctx, "/f", "/g"), sdk.Clone(ctx, "/g/9", "/single")))
	c.awaitHealthy()
	before := c.awaitTidy().CopiedBlocks
	c.rot(0, files.path(0))
	c.awaitHealthy()
	if s := c.awaitTidy(); s.Blocks != 10 || s.CopiedBlocks != before+1 {
		t.Errorf("of %d blocks, %d were copied", s.Blocks, s.CopiedBlocks-before)
	}

	c.rot(0, files.path(9))
	c.rot(1, files.path(9))
	for lost := []string{"/f/9", "/g/9", "/single"}; len(lost) > 0; lost = lost[1:] {
		r, err := c.fsck(true)
		must(t, err)
		if slices.Sort(r.LostFiles); r.Blocks != 10 || r.LostBlocks != 1 || !slices.Equal(r.LostFiles, lost) {
			t.Fatalf("want one block lost, of %v: %+v", lost, r)
		}
		must(t, sdk.Remove(ctx, lost[0]))
	}
	c.run("fsck", "--deep")
}

func TestADrainMovesASharedBlockOnce(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{chunkservers: 1, replicas: 1, diskSize: "32MiB", masterFlags: quick})
	sdk, ctx := c.dial(), t.Context()
	files := sample{"/f", 20, 100}.write(t, sdk)
	must(t, errors.Join(sdk.Clone(ctx, "/f", "/g"), sdk.Clone(ctx, "/g", "/h")))
	c.addChunkserver().start()
	c.awaitDisks(2)
	c.run("drain", c.chunkservers[0].address)
	if s := c.awaitTidy(); s.CopiedBlocks != 20 {
		t.Errorf("%d blocks were copied", s.CopiedBlocks)
	}
	must(t, c.chunkservers[0].stop(syscall.SIGTERM))
	for _, dir := range []string{"/f", "/g", "/h"} {
		files.wantCopy(t, sdk, dir)
	}
}

func TestARestoreKeepsFormat2AndKnowsWhichBlocksAreShared(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{chunkservers: 1, replicas: 1, diskSize: "64MiB", masterFlags: quick})
	sdk, ctx := c.dial(), t.Context()
	populateFormat2(t, sdk, "/all")
	files := sample{"/f", 20, 100}.write(t, sdk)
	must(t, sdk.Clone(ctx, "/f", "/g"))
	before := manifest(t, sdk, "/", 2)
	must(t, sdk.Close())
	c.awaitTidy()
	c.run("backup", c.path("backup"))
	c.restore(c.path("backup"))
	c.awaitHealthy()
	sdk = c.dial()
	wantSameManifest(t, manifest(t, sdk, "/", 2), before)

	must(t, errors.Join(
		sdk.RemoveVolumeAll(ctx, "/all/volume/inner"), sdk.RemoveVolumeAll(ctx, "/all/volume"),
		sdk.RemoveAll(ctx, "/all"), sdk.RemoveAll(ctx, "/f"),
	))
	c.await("only the clone's blocks to be left", func(s *client.Status) bool {
		return s.Files == 20 && s.Disks[0].Blocks == 20
	})
	files.wantCopy(t, sdk, "/g")
	must(t, sdk.RemoveAll(ctx, "/g"))
	c.await("all space to come back", func(s *client.Status) bool { return s.UsedBytes == 0 })
}
