//go:build linux

package e2e

import (
	"os"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/flatdfs/flatdfs/client"
)

// BenchmarkFailover reports the longest gap between two acknowledged writes when the leader gets a signal.
func BenchmarkFailover(b *testing.B) {
	for _, sig := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
		b.Run(sig.String(), func(b *testing.B) {
			c := startCluster(b, shape{etcd: 3, masters: 2, chunkservers: 3, replicas: 3})
			sdk, pauses := c.dial(), figures{}
			for b.Loop() {
				pauses.add("s/pause", c.failOver(sdk, sig).Seconds())
			}
			pauses.report(b)
		})
	}
}

// failOver ends the leader, returns the longest that a write took meanwhile, and starts that master again.
func (c *cluster) failOver(sdk *client.Client, sig syscall.Signal) (longest time.Duration) {
	leader, standby := c.leader()
	c.await("the standby", func(s *client.Status) bool { return slices.Contains(s.Standbys, standby.address) })
	var stopped atomic.Bool
	time.AfterFunc(time.Second, func() { _ = leader.stop(sig); stopped.Store(true) })
	for after, last := 0, time.Now(); after < 200; last = time.Now() {
		must(c.t, sdk.WriteFile(c.t.Context(), "/f", make([]byte, 4096)))
		if longest = max(longest, time.Since(last)); stopped.Load() {
			after++
		}
	}
	leader.start()
	return longest
}

// BenchmarkRepair writes 500,000 small files to three disks, wipes one, and waits until it is whole again.
func BenchmarkRepair(b *testing.B) {
	const files = 500_000
	for b.Loop() {
		c := startCluster(b, shape{
			chunkservers: 3, replicas: 3, diskSize: "16GiB", masterFlags: []string{"--grace", "0"},
		})
		start := time.Now()
		sample{"/f", files, 4096}.write(b, c.dial())
		written := time.Since(start)
		c.awaitTidy()

		_ = c.chunkservers[0].stop(syscall.SIGKILL)
		must(b, os.Remove(c.disk(0)))
		start = time.Now()
		c.chunkservers[0].start()
		c.await("repair", func(s *client.Status) bool {
			return s.CopiedBlocks >= files && s.UnderReplicatedBlocks == 0
		})
		b.ReportMetric(files/written.Seconds(), "written/s")
		b.ReportMetric(files/time.Since(start).Seconds(), "repaired/s")
		c.run("fsck")
	}
}
