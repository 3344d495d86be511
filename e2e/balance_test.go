//go:build linux

package e2e

import (
	"fmt"
	"slices"
	"testing"

	"github.com/flatdfs/flatdfs/client"
)

func TestADiskAddedToALightlyUsedClusterGetsItsShare(t *testing.T) {
	t.Parallel()
	for _, tc := range []struct{ servers, copies, files, size int }{
		{3, 3, 1536, 100}, {2, 2, 300, 4096}, {2, 1, 600, 100_000},
	} {
		t.Run(fmt.Sprintf("%+v", tc), func(t *testing.T) {
			t.Parallel()
			c := startCluster(t, shape{
				chunkservers: tc.servers, replicas: tc.copies, diskSize: "16GiB", masterFlags: quick,
			})
			files := sample{"/f", tc.files, tc.size}.write(t, c.dial())
			c.addChunkserver().start()
			c.awaitDisks(tc.servers + 1)
			settled := c.await("the new disk to get its share", func(s *client.Status) bool {
				var blocks []int64
				for _, d := range s.Disks {
					blocks = append(blocks, d.NeededBlocks)
				}
				return s.PendingSets == 0 && slices.Min(blocks) > slices.Max(blocks)*2/3
			})
			if c.awaitTidy().CopiedBlocks > int64(tc.files*tc.copies/tc.servers) {
				t.Errorf("much more was copied than the new disk's share: %+v", settled)
			}
			files.check(t, c.dial())
			c.awaitHealthy()
		})
	}
}
