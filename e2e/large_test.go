//go:build linux

package e2e

import (
	"flag"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/flatdfs/flatdfs/client"
)

var largeMiB = flag.Int64("large.mib", 512, "size of the file that goes through a pipe")

// runMeasured returns a command's peak resident memory in MiB. It samples the
// kernel's high-water mark, because rusage would also count this process, from before the exec.
func runMeasured(t testing.TB, cmd *exec.Cmd) (peak int) {
	cmd.Stderr = os.Stderr
	must(t, cmd.Start())
	done := make(chan error)
	go func() { done <- cmd.Wait() }()
	for {
		select {
		case err := <-done:
			must(t, err)
			return peak
		case <-time.After(20 * time.Millisecond):
			peak = max(peak, peakMiB(cmd.Process.Pid))
		}
	}
}

func TestALargeFileStreamsThroughPipesInBoundedMemory(t *testing.T) {
	skipIfShort(t)
	t.Parallel()
	c := startCluster(t, shape{chunkservers: 3, replicas: 1, diskSize: "16GiB"})
	sent, received := crc32.NewIEEE(), crc32.NewIEEE()
	put, cat := c.command("put", "-", "/large"), c.command("cat", "/large")
	put.Stdin, cat.Stdout = io.TeeReader(io.LimitReader(rand.NewChaCha8([32]byte{}), *largeMiB<<20), sent), received
	for _, cmd := range []*exec.Cmd{put, cat} {
		peak := runMeasured(t, cmd)
		if t.Logf("%s of %d MiB: at most %d MiB resident", cmd.Args[1], *largeMiB, peak); peak == 0 || peak >= 256 {
			t.Fail()
		}
	}
	if sent.Sum32() != received.Sum32() {
		t.Error("the file came back changed")
	}
	c.await("a fair share of the blocks on each disk", func(s *client.Status) bool {
		return min(s.Disks[0].Blocks, s.Disks[1].Blocks, s.Disks[2].Blocks) >= *largeMiB/4
	})
}
