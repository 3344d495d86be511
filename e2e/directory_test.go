//go:build linux

package e2e

import (
	"bytes"
	"testing"
	"time"

	"github.com/flatdfs/flatdfs/client"
)

// BenchmarkHugeDirectory lists, renames and removes a directory of a million
// files, and reports the longest that another client's write took meanwhile.
func BenchmarkHugeDirectory(b *testing.B) {
	const files = 1_000_000
	for b.Loop() {
		c := startCluster(b, shape{chunkservers: 1, replicas: 1})
		sdk, big := c.dial(), sample{dir: "/big", files: files}
		big.each(b, func(i int) error { return sdk.WriteFile(b.Context(), big.path(i), nil) })
		b.ReportMetric(float64(peakMiB(c.masters[0].cmd.Process.Pid)), "MiB/master")

		writes := bystander(b, time.Millisecond, func() error {
			return sdk.WriteFile(b.Context(), "/other", []byte("x"))
		})
		timed := func(unit string, do func()) {
			start := time.Now()
			do()
			b.ReportMetric(time.Since(start).Seconds(), unit)
		}
		var listing bytes.Buffer
		ls := c.command("ls", "/big")
		ls.Stdout = &listing
		timed("s/ls", func() { b.ReportMetric(float64(runMeasured(b, ls)), "MiB/ls") })
		timed("s/mv", func() { c.run("mv", "/big", "/moved") })
		timed("s/rm", func() { c.run("rm", "-r", "/moved") })
		c.await("the files to be freed", func(s *client.Status) bool { return s.Files == 1 })
		b.ReportMetric(quantile(writes(), 1), "ms/stall")
		if n := bytes.Count(listing.Bytes(), []byte("\n")); n != files {
			b.Errorf("listed %d", n)
		}
	}
}
