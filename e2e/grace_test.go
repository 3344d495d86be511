//go:build linux

package e2e

import (
	"errors"
	"io"
	"syscall"
	"testing"

	"github.com/flatdfs/flatdfs/client"
)

func TestAReaderKeepsItsVersionWhileBlocksMove(t *testing.T) {
	t.Parallel()
	drain := func(c *cluster, i int) {
		c.addChunkserver().start()
		c.awaitHolder(c.chunkservers[i+1])
		c.run("drain", c.chunkservers[i].address)
	}
	remove := func(c *cluster, i int) {
		drain(c, i)
		must(c.t, c.chunkservers[i].stop(syscall.SIGTERM))
	}
	failOver := func(c *cluster) {
		leader, _ := c.leader()
		must(c.t, leader.stop(syscall.SIGTERM))
		leader.start()
	}
	for name, move := range map[string]func(*cluster){
		"a drain":                   func(c *cluster) { drain(c, 0) },
		"a drain, then a failover":  func(c *cluster) { drain(c, 0); failOver(c) },
		"a failover, then removals": func(c *cluster) { failOver(c); remove(c, 0); remove(c, 1) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := startCluster(t, shape{
				masters: 2, chunkservers: 1, replicas: 1, diskSize: "64MiB", masterFlags: []string{"--grace", "1h"},
			})
			sdk, ctx := c.dial(), t.Context()
			// The first fills a replica set, which is empty once the file is removed. The second shares its set.
			open := map[*client.File]int{}
			for path, size := range []int{1 << 20, 3} {
				writer, name := c.dial(), sample{}.path(path)
				must(t, errors.Join(writer.WriteFile(ctx, name, make([]byte, size)), writer.Close()))
				f, err := sdk.Open(ctx, name)
				must(t, err)
				open[f] = size
			}
			must(t, errors.Join(sdk.Remove(ctx, "/0"), sdk.WriteFile(ctx, "/1", []byte("newer"))))
			move(c)
			_, err := sdk.ReadFile(ctx, "/1") // by which the client learns of the move
			must(t, err)
			for f, size := range open {
				if data, err := io.ReadAll(f); err != nil || len(data) != size {
					t.Errorf("seconds into a grace period of an hour: %v", err)
				}
			}
		})
	}
}
