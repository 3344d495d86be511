package load

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"
)

// System is one side of a comparison.
type System struct {
	Name   string `json:"name"`
	Target Target `json:"-"`
	// Result holds the median of each figure.
	Result
	Runs []Result `json:"runs"`
}

// Compare runs the load on the systems in turn, runs times over, so that a drift in the machine's speed affects them
// all alike. Before each run it waits up to maxWait for the machine to become idle.
func Compare(
	ctx context.Context, systems []System, cfg Config, runs int, maxWait time.Duration, done *atomic.Int64,
) error {
	for range runs {
		for i := range systems {
			s := &systems[i]
			AwaitQuiet(ctx, maxWait)
			result, err := Run(ctx, s.Target, cfg, done)
			if err != nil {
				return fmt.Errorf("%s: %w", s.Name, err)
			}
			s.Runs = append(s.Runs, result)
			s.Result = medians(s.Runs)
		}
	}
	return nil
}

func medians(runs []Result) (all Result) {
	for i, phase := range all.Phases() {
		median := func(of func(*Phase) float64) float64 {
			var values []float64
			for _, run := range runs {
				values = append(values, of(run.Phases()[i]))
			}
			slices.Sort(values)
			return (values[(len(values)-1)/2] + values[len(values)/2]) / 2
		}
		*phase = Phase{
			median(func(p *Phase) float64 { return p.FilesPerSecond }),
			median(func(p *Phase) float64 { return p.P50Millis }),
			median(func(p *Phase) float64 { return p.P99Millis }),
			median(func(p *Phase) float64 { return p.CPUMicros }),
		}
	}
	return all
}
