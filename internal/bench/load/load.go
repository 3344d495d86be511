// Package load generates the same small-file load for any system that has a Target.
package load

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

const directories = 64

// Target is a system under load, rooted in a directory of its own.
type Target interface {
	Mkdir(ctx context.Context, name string) error
	// Write returns once the file is durable.
	Write(ctx context.Context, name string, data []byte) error
	Read(ctx context.Context, name string) ([]byte, error)
	Size(ctx context.Context, name string) (int64, error)
	// Count lists a directory with the attributes of its entries.
	Count(ctx context.Context, dir string) (int, error)
	Rename(ctx context.Context, from, to string) error
	Remove(ctx context.Context, name string) error
	// Clean removes all that a run made.
	Clean(ctx context.Context) error
}

func runName() string { return fmt.Sprintf("flatdfs-bench-%016x", rand.Uint64()) }

// Config describes a load.
type Config struct {
	Files       int   `json:"files"`
	Size        int64 `json:"size"`
	Concurrency int   `json:"concurrency"`
	// Cold empties this machine's page cache before the first read.
	Cold bool `json:"cold,omitempty"`
	// Names adds the phases that measure metadata calls: stat, list, rename and delete.
	Names bool `json:"names"`
}

// Calls returns how many measured calls one run makes, for a progress bar.
func (cfg Config) Calls() int64 {
	if cfg.Names {
		return 6*int64(cfg.Files) + directories
	}
	return 3 * int64(cfg.Files)
}

// Phase is the result of one kind of call.
type Phase struct {
	FilesPerSecond float64 `json:"files_per_second"`
	P50Millis      float64 `json:"p50_ms"`
	P99Millis      float64 `json:"p99_ms"`
	// CPUMicros is the CPU time that the whole machine spent for each file. It is 0 except on Linux.
	CPUMicros float64 `json:"cpu_us_per_file,omitempty"`
}

// Result is the result of a run.
type Result struct {
	Write  Phase `json:"write"`
	Read   Phase `json:"read"`
	Reread Phase `json:"reread"`
	Stat   Phase `json:"stat,omitzero"`
	List   Phase `json:"list,omitzero"`
	Rename Phase `json:"rename,omitzero"`
	Delete Phase `json:"delete,omitzero"`
}

// PhaseNames names the phases, in the same order as Result.Phases.
var PhaseNames = []string{"write", "read", "reread", "stat", "list", "rename", "delete"}

// Phases returns the phases in the order in which they run.
func (r *Result) Phases() []*Phase {
	return []*Phase{&r.Write, &r.Read, &r.Reread, &r.Stat, &r.List, &r.Rename, &r.Delete}
}

// run is one pass through the phases. After a failure, it skips the remaining ones.
type run struct {
	Config
	done *atomic.Int64
	err  error
}

// call performs the measured operation on one file. It may use scratch, a buffer of the size of a file.
type call func(ctx context.Context, file int, scratch []byte) error

// Run writes the files, reads them twice in random order, compares every one, and
// removes them. It counts each finished call in done.
func Run(ctx context.Context, target Target, cfg Config, done *atomic.Int64) (result Result, err error) {
	defer func() {
		cleanup, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Minute)
		defer cancel()
		if cleanErr := target.Clean(cleanup); err == nil {
			err = cleanErr
		}
	}()
	for d := range directories {
		if err := target.Mkdir(ctx, dirName(d)); err != nil {
			return result, err
		}
	}
	r, contents := &run{Config: cfg, done: done}, newContents(cfg.Size)
	inOrder := make([]int, cfg.Files)
	for i := range inOrder {
		inOrder[i] = i
	}
	result.Write = r.measure(ctx, inOrder, func(ctx context.Context, file int, data []byte) error {
		contents.fill(data, file)
		return target.Write(ctx, fileName(file), data)
	})
	if cfg.Cold && r.err == nil {
		r.err = DropPageCache()
	}
	read := func(ctx context.Context, file int, _ []byte) error {
		got, err := target.Read(ctx, fileName(file))
		if err == nil && !contents.match(got, file) {
			err = fmt.Errorf("%s came back with other bytes than were written", fileName(file))
		}
		return err
	}
	result.Read = r.measure(ctx, rand.Perm(cfg.Files), read)
	result.Reread = r.measure(ctx, rand.Perm(cfg.Files), read)
	if cfg.Names {
		r.measureNames(ctx, target, &result)
	}
	return result, r.err
}

func (r *run) measureNames(ctx context.Context, target Target, result *Result) {
	result.Stat = r.measure(ctx, rand.Perm(r.Files), func(ctx context.Context, file int, _ []byte) error {
		size, err := target.Size(ctx, fileName(file))
		if err == nil && size != r.Size {
			err = fmt.Errorf("%s has %d bytes, not %d", fileName(file), size, r.Size)
		}
		return err
	})
	result.List = r.measure(ctx, rand.Perm(directories), func(ctx context.Context, dir int, _ []byte) error {
		n, err := target.Count(ctx, dirName(dir))
		if want := (r.Files + directories - 1 - dir) / directories; err == nil && n != want {
			err = fmt.Errorf("%s has %d entries, not %d", dirName(dir), n, want)
		}
		return err
	})
	result.List.FilesPerSecond *= float64(r.Files) / directories
	result.List.CPUMicros /= float64(r.Files) / directories
	result.Rename = r.measure(ctx, rand.Perm(r.Files), func(ctx context.Context, file int, _ []byte) error {
		return target.Rename(ctx, fileName(file), fileName(file)+"r")
	})
	result.Delete = r.measure(ctx, rand.Perm(r.Files), func(ctx context.Context, file int, _ []byte) error {
		return target.Remove(ctx, fileName(file)+"r")
	})
}

func dirName(file int) string { return "d" + strconv.Itoa(file%directories) }

// fileName avoids package fmt, which is slow enough to show in the measured time of a read.
func fileName(file int) string {
	name := strconv.AppendInt(append(make([]byte, 0, 32), 'd'), int64(file%directories), 10)
	return string(strconv.AppendInt(append(name, "/f"...), 1e8+int64(file), 10))
}

func (r *run) measure(ctx context.Context, order []int, do call) Phase {
	if r.err != nil {
		return Phase{}
	}
	latencies := make([]time.Duration, len(order))
	var next atomic.Int64
	g, ctx := errgroup.WithContext(ctx)
	start, busy := time.Now(), busyTime()
	for range min(r.Concurrency, len(order)) {
		g.Go(func() error {
			// Each worker has a context of its own, as independent callers would, so they do not contend for its lock.
			ctx, cancel := context.WithCancel(ctx)
			defer cancel()
			scratch := make([]byte, r.Size)
			for i := int(next.Add(1) - 1); i < len(order) && ctx.Err() == nil; i = int(next.Add(1) - 1) {
				began := time.Since(start)
				if err := do(ctx, order[i], scratch); err != nil {
					return err
				}
				latencies[i] = time.Since(start) - began
				r.done.Add(1)
			}
			return ctx.Err()
		})
	}
	r.err = g.Wait()
	return summarize(latencies, time.Since(start), busyTime()-busy)
}

func summarize(latencies []time.Duration, elapsed, busy time.Duration) Phase {
	slices.Sort(latencies)
	calls := float64(len(latencies))
	millis := func(percent int) float64 { return float64(latencies[len(latencies)*percent/100].Microseconds()) / 1000 }
	return Phase{calls / elapsed.Seconds(), millis(50), millis(99), float64(busy.Microseconds()) / calls}
}
