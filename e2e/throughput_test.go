//go:build linux

package e2e

import (
	"encoding/json"
	"flag"
	"fmt"
	"slices"
	"syscall"
	"testing"
	"time"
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

type smallfileResult struct {
	Write, Read phase
	Local       struct{ Write, Read phase }
}

func median[T any](runs []T, of func(T) float64) float64 {
	values := make([]float64, len(runs))
	for i, r := range runs {
		values[i] = of(r)
	}
	slices.Sort(values)
	return values[len(values)/2]
}

// TestSmallFileThroughput prints figures and judges none: the load generator
// compares every read, and fails if one differs.
func TestSmallFileThroughput(t *testing.T) {
	for _, copies := range []int{1, 3} {
		t.Run(fmt.Sprint(copies, " copies"), func(t *testing.T) {
			c := startCluster(t, shape{chunkservers: copies, replicas: copies, diskSize: "16GiB"})
			runs := make([]smallfileResult, *throughputRuns)
			for i := range runs {
				if len(runs) > 1 {
					// ext4 is slow to create files just after it removed many, which would flatter us.
					syscall.Sync()
					time.Sleep(7 * time.Second)
				}
				out := c.run("bench", "smallfile", "--json", "--files", fmt.Sprint(*throughputFiles), "--size", "4KiB", "--concurrency", "256", "--local", c.dir)
				must(t, json.Unmarshal([]byte(out), &runs[i]))
			}
			report := func(name string, of func(smallfileResult) phase) float64 {
				rate := median(runs, func(r smallfileResult) float64 { return of(r).Rate })
				t.Logf("%-12s %7.0f files/s   p50 %6.2f ms   p99 %6.2f ms", name, rate,
					median(runs, func(r smallfileResult) float64 { return of(r).P50 }), median(runs, func(r smallfileResult) float64 { return of(r).P99 }))
				if rate <= 0 {
					t.Errorf("no rate for %s", name)
				}
				return rate
			}
			ours := report("write", func(r smallfileResult) phase { return r.Write })
			report("read", func(r smallfileResult) phase { return r.Read })
			local := report("local write", func(r smallfileResult) phase { return r.Local.Write })
			report("local read", func(r smallfileResult) phase { return r.Local.Read })
			t.Logf("durable writes run at %.2f times the local rate", ours/local)
		})
	}
}
