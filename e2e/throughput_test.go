//go:build linux

package e2e

import (
	"encoding/json"
	"flag"
	"fmt"
	"testing"
)

var (
	throughputFiles = flag.Int("throughput.files", 3000, "files in each run of the throughput test")
	throughputRuns  = flag.Int("throughput.runs", 1, "runs of which the throughput test takes the median")
)

type phase struct {
	Rate float64 `json:"files_per_second"`
	P50  float64 `json:"p50_ms"`
	P99  float64 `json:"p99_ms"`
}

// TestSmallFileThroughput prints figures and judges none: the load generator
// compares every read, and fails if one differs.
func TestSmallFileThroughput(t *testing.T) {
	for _, copies := range []int{1, 3} {
		t.Run(fmt.Sprint(copies, " copies"), func(t *testing.T) {
			c := startCluster(t, shape{chunkservers: copies, replicas: copies, diskSize: "16GiB"})
			var report struct {
				Systems []struct {
					Name                string
					Write, Read, Reread phase
				}
			}
			args := []string{
				"bench", "compare", "FlatDFS=flatdfs://" + c.address(), "local=" + c.dir, "--json",
				"--files", fmt.Sprint(*throughputFiles), "--runs", fmt.Sprint(*throughputRuns),
			}
			if *throughputRuns == 1 { // beside other tests, the machine never falls quiet
				args = append(args, "--settle", "0")
			}
			must(t, json.Unmarshal([]byte(c.run(args...)), &report))
			for _, s := range report.Systems {
				for i, p := range []phase{s.Write, s.Read, s.Reread} {
					t.Logf("%-8s %-7s %7.0f files/s   p50 %6.2f ms   p99 %6.2f ms",
						s.Name, []string{"write", "read", "reread"}[i], p.Rate, p.P50, p.P99)
					if p.Rate <= 0 {
						t.Error("that is no rate")
					}
				}
			}
			t.Logf("durable writes run at %.2f times the local rate",
				report.Systems[0].Write.Rate/report.Systems[1].Write.Rate)
		})
	}
}
