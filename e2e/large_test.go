//go:build linux

package e2e

import (
	"encoding/json"
	"flag"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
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

// BenchmarkLargeFile streams 4 GiB with one copy. It alternates with fio, which gets a new sparse file beside
// the chunkserver's.
func BenchmarkLargeFile(b *testing.B) {
	f := figures{}
	for b.Loop() {
		for name, secure := range map[string]bool{"": false, "-tls": true} {
			c := startCluster(b, shape{chunkservers: 1, replicas: 1, diskSize: "16GiB", secure: secure})
			type stream struct {
				Rate  float64 `json:"bytes_per_second"`
				Small phase   `json:"small_reads"`
			}
			var r struct {
				Write, Read stream
				Alone       phase `json:"small_reads_alone"`
			}
			must(b, json.Unmarshal([]byte(c.run("bench", "large", "--size", "4GiB", "--json")), &r))
			f.add("ms/p99-alone"+name, r.Alone.P99)
			for way, s := range map[string]stream{"write": r.Write, "read": r.Read} {
				f.add("MiB/s-"+way+name, s.Rate/(1<<20))
				f.add("ms/p99-beside-"+way+name, s.Small.P99)
			}
			c.kill()
			must(b, os.Remove(c.disk(0)))
		}
		file := filepath.Join(b.TempDir(), "fio")
		for _, way := range []string{"write", "read"} {
			var r struct {
				Jobs []struct{ Read, Write struct{ BW float64 } } // KiB a second
			}
			out := output(b, exec.Command("fio", "--name=large", "--filename="+file, "--size=4g",
				"--fallocate=truncate", "--rw="+way, "--bs=1m", "--iodepth=16", "--direct=1",
				"--ioengine=libaio", "--end_fsync=1", "--output-format=json"))
			must(b, json.Unmarshal([]byte(out), &r))
			f.add("MiB/s-"+way+"-fio", (r.Jobs[0].Read.BW+r.Jobs[0].Write.BW)/1024)
		}
		must(b, os.Remove(file))
	}
	f.report(b)
}
