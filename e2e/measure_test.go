//go:build linux

package e2e

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

func median[T any](runs []T, of func(T) float64) float64 {
	values := make([]float64, len(runs))
	for i, r := range runs {
		values[i] = of(r)
	}
	slices.Sort(values)
	return values[len(values)/2]
}

// figures gathers the results of interleaved runs, by unit.
type figures map[string][]float64

func (f figures) add(unit string, value float64) { f[unit] = append(f[unit], value) }

// time adds how many seconds do takes.
func (f figures) time(unit string, do func()) {
	start := time.Now()
	do()
	f.add(unit, time.Since(start).Seconds())
}

// report gives the medians as the result, and logs every run.
func (f figures) report(b *testing.B) {
	var runs strings.Builder
	for _, unit := range slices.Sorted(maps.Keys(f)) {
		b.ReportMetric(median(f[unit], func(v float64) float64 { return v }), unit)
		fmt.Fprintf(&runs, "%s %.5g; ", unit, f[unit])
	}
	b.Log(&runs)
}

func peakMiB(pid int) int     { return statusMiB(pid, "VmHWM") }
func residentMiB(pid int) int { return statusMiB(pid, "VmRSS") }

func statusMiB(pid int, field string) int {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	_, rest, _ := strings.Cut(string(status), field+":")
	var kib int
	_, _ = fmt.Sscan(rest, &kib)
	return kib >> 10
}

// bystander repeats a call in the background. stop ends that, and returns the sorted durations of the calls.
func bystander(t testing.TB, pause time.Duration, call func() error) (stop func() []time.Duration) {
	var done atomic.Bool
	var took []time.Duration
	var running sync.WaitGroup
	running.Go(func() {
		for ; len(took) == 0 || !done.Load() && t.Context().Err() == nil; time.Sleep(pause) {
			start := time.Now()
			if err := call(); err != nil && t.Context().Err() == nil {
				t.Error(err)
			}
			took = append(took, time.Since(start))
		}
	})
	t.Cleanup(running.Wait)
	return func() []time.Duration {
		done.Store(true)
		running.Wait()
		slices.Sort(took)
		return took
	}
}

// quantile takes sorted times, and returns milliseconds.
func quantile(took []time.Duration, q float64) float64 {
	return took[int(q*float64(len(took)-1))].Seconds() * 1000
}
