//go:build linux

package e2e

import (
	"slices"
	"testing"

	"github.com/flatdfs/flatdfs/client"
)

func TestADiskAddedToALightlyUsedClusterGetsItsShare(t *testing.T) {
	t.Parallel()
	c := startCluster(t, shape{chunkservers: 3, replicas: 3, diskSize: "16GiB", masterFlags: quick})
	// A client sends small blocks to each set in turn, 512 at a time.
	files := sample{"/f", 3 * 512, 100}.write(t, c.dial())
	c.addChunkserver().start()
	c.awaitDisks(4)
	// Each of the three sets is a third of an old disk, so three to two is as even as it gets.
	settled := c.await("the new disk to get its share", func(s *client.Status) bool {
		var blocks []int64
		for _, d := range s.Disks {
			blocks = append(blocks, d.NeededBlocks)
		}
		return s.PendingSets == 0 && slices.Min(blocks) > slices.Max(blocks)/2
	})
	if c.awaitTidy().CopiedBlocks > 3*int64(files.files)/4 {
		t.Errorf("more was copied than the new disk's share: %+v", settled)
	}
	files.check(t, c.dial())
	c.awaitHealthy()
}
