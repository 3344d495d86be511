// Package load generates the same small-file load for any system that has a Target.
package load

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

const directories = 64

// Target is a system under load, rooted in a directory of the run's own.
type Target interface {
	Mkdir(ctx context.Context, name string) error
	// Write returns once the file is durable.
	Write(ctx context.Context, name string, data []byte) error
	Read(ctx context.Context, name string) ([]byte, error)
	// Clean removes all that the run made.
	Clean(ctx context.Context) error
}

// Config describes a load.
type Config struct {
	Files       int   `json:"files"`
	Size        int64 `json:"size"`
	Concurrency int   `json:"concurrency"`
}

// Phase is the result of one kind of call.
type Phase struct {
	FilesPerSecond float64 `json:"files_per_second"`
	P50Millis      float64 `json:"p50_ms"`
	P99Millis      float64 `json:"p99_ms"`
}

// Result is the result of a run.
type Result struct {
	Write Phase `json:"write"`
	Read  Phase `json:"read"`
}

// Run writes the files, reads them in random order, compares every one, and
// removes them. It counts each finished call in done.
func Run(ctx context.Context, target Target, cfg Config, done *atomic.Int64) (r Result, err error) {
	defer func() {
		cleanup, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Minute)
		defer cancel()
		if cleanErr := target.Clean(cleanup); err == nil {
			err = cleanErr
		}
	}()
	for d := range directories {
		if err := target.Mkdir(ctx, dirName(d)); err != nil {
			return r, err
		}
	}
	contents, order := newContents(cfg.Size), make([]int, cfg.Files)
	for i := range order {
		order[i] = i
	}
	r.Write, err = measure(ctx, cfg, order, contents, done, target.Write)
	if err != nil {
		return r, err
	}
	rand.Shuffle(len(order), func(i, j int) { order[i], order[j] = order[j], order[i] })
	r.Read, err = measure(ctx, cfg, order, contents, done, func(ctx context.Context, name string, want []byte) error {
		got, err := target.Read(ctx, name)
		if err == nil && !bytes.Equal(got, want) {
			err = fmt.Errorf("%s came back with other bytes than were written", name)
		}
		return err
	})
	return r, err
}

func dirName(file int) string { return fmt.Sprintf("d%02d", file%directories) }

func measure(ctx context.Context, cfg Config, order []int, c contents, done *atomic.Int64, call func(context.Context, string, []byte) error) (Phase, error) {
	latencies := make([]time.Duration, len(order))
	var next atomic.Int64
	g, ctx := errgroup.WithContext(ctx)
	start := time.Now()
	for range min(cfg.Concurrency, len(order)) {
		g.Go(func() error {
			// Like independent callers, workers do not contend for one context.
			ctx, cancel := context.WithCancel(ctx)
			defer cancel()
			data := make([]byte, cfg.Size)
			for i := int(next.Add(1) - 1); i < len(order) && ctx.Err() == nil; i = int(next.Add(1) - 1) {
				c.fill(data, order[i])
				name, began := fmt.Sprintf("%s/f%08d", dirName(order[i]), order[i]), time.Now()
				if err := call(ctx, name, data); err != nil {
					return err
				}
				latencies[i] = time.Since(began)
				done.Add(1)
			}
			return ctx.Err()
		})
	}
	if err := g.Wait(); err != nil {
		return Phase{}, err
	}
	elapsed := time.Since(start)
	slices.Sort(latencies)
	millis := func(percent int) float64 { return float64(latencies[len(latencies)*percent/100].Microseconds()) / 1000 }
	return Phase{float64(len(order)) / elapsed.Seconds(), millis(50), millis(99)}, nil
}

// contents gives each file its own random bytes, at the cost of a copy: a window
// into one random pool, stamped with the file's number.
type contents struct{ pool []byte }

const windows = 1<<20 - 3 // a prime

func newContents(size int64) contents {
	var seed [32]byte
	binary.LittleEndian.PutUint64(seed[:], rand.Uint64())
	pool := make([]byte, size+windows)
	_, _ = rand.NewChaCha8(seed).Read(pool) // never fails
	return contents{pool}
}

func (c contents) fill(data []byte, file int) {
	copy(data, c.pool[int64(file)*4099%windows:])
	if len(data) >= 8 {
		binary.LittleEndian.PutUint32(data, uint32(file))
	}
}
