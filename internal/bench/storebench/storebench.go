// Package storebench measures FlatLFS beside file systems, and beside fio, on one device.
package storebench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/flatdfs/flatdfs/internal/bench/rig"
)

const (
	largeSize = 1 << 20
	smallSize = 4 << 10
	// cappedReadFactor is how many times longer random reads run under the IOPS cap. A file system spends the first
	// seconds loading its directories, so a short run would be unfair to it.
	cappedReadFactor = 8
)

// Systems lists what can be measured.
var Systems = []string{"flatlfs", "ext3", "ext4", "xfs", "fio"}

// MissingTool returns the program that is needed to measure a system and is not installed, or "" if none is missing.
func MissingTool(system string) string {
	tool := "mkfs." + system
	switch system {
	case "flatlfs":
		return ""
	case "fio":
		tool = system
	}
	if _, err := exec.LookPath(tool); err != nil {
		return tool
	}
	return ""
}

// The loads, in the order in which they are reported.
const (
	seqWrite   = "sequential write, 1 MiB"
	seqRead    = "sequential read, 1 MiB"
	randRead   = "random read, 1 MiB"
	randWrite  = "random write, 1 MiB"
	smallWrite = "durable write, 4 KiB"
)

var loads = []string{seqWrite, seqRead, randRead, randWrite, smallWrite}

// Config describes a measurement.
type Config struct {
	Systems       []string      `json:"systems"`
	DataBytes     int64         `json:"data_bytes"`
	MemoryBytes   int64         `json:"memory_bytes"`
	IOPS          int           `json:"iops_cap"`
	Duration      time.Duration `json:"duration_ns"`
	Runs          int           `json:"runs"`
	LargeInFlight int           `json:"large_in_flight"`
	SmallInFlight int           `json:"small_in_flight"`
}

// DeviceBytes returns the size of the device that the measurement needs.
func (c Config) DeviceBytes() int64 { return c.DataBytes*3/2 + 1<<30 }

// Cases returns how many cases Run starts at most, for a progress bar.
func (c Config) Cases() int { return c.Runs * len(c.Systems) * len(loads) * (1 + min(c.IOPS, 1)) }

// Case identifies one measurement: a load on a system, with or without the IOPS cap.
type Case struct {
	System string `json:"system"`
	Load   string `json:"load"`
	Capped bool   `json:"capped"`
}

// Result is the median run of a case.
type Result struct {
	Case
	BlocksPerSecond      float64 `json:"blocks_per_second"`
	ReadsPerBlock        float64 `json:"device_reads_per_block"`
	WritesPerBlock       float64 `json:"device_writes_per_block"`
	WrittenBytesPerBlock float64 `json:"device_bytes_written_per_block"`
}

// store keeps numbered blocks on the rig's device. Every write is durable, and every read checked.
type store interface {
	format() error
	// open makes the store ready for use, with nothing of it in the page cache.
	open() error
	write(id int, data []byte) error
	read(id int, buf []byte) error
	remove(ids []int) error
	close() error
}

type bench struct {
	Config
	rig     *rig.Rig
	limits  *rig.Limits
	data    []byte
	results map[Case][]Result
	started func(Case)
}

// Run measures each system in turn, Runs times over. It calls started before each case.
func Run(ctx context.Context, r *rig.Rig, cfg Config, started func(Case)) ([]Result, error) {
	if r.Size < cfg.DeviceBytes() {
		return nil, fmt.Errorf("%s has %d MiB, and this much data needs %d; lower --data",
			r.Device, r.Size>>20, cfg.DeviceBytes()>>20)
	}
	limits, err := r.Confine(cfg.MemoryBytes)
	if err != nil {
		return nil, err
	}
	b := &bench{
		Config: cfg, rig: r, limits: limits, started: started,
		data: make([]byte, largeSize), results: map[Case][]Result{},
	}
	_, _ = rand.NewChaCha8([32]byte{}).Read(b.data) // never fails
	for range cfg.Runs {
		for _, system := range cfg.Systems {
			if err := errors.Join(b.measureSystem(ctx, system), limits.SetIOPS(0), r.Wipe()); err != nil {
				return nil, fmt.Errorf("%s: %w", system, err)
			}
		}
	}
	return b.medians(), nil
}

func (b *bench) medians() (medians []Result) {
	for _, capped := range []bool{false, true} {
		for _, load := range loads {
			for _, system := range b.Systems {
				if runs := b.results[Case{system, load, capped}]; len(runs) > 0 {
					slices.SortFunc(runs, func(x, y Result) int {
						return cmp.Compare(x.BlocksPerSecond, y.BlocksPerSecond)
					})
					medians = append(medians, runs[len(runs)/2])
				}
			}
		}
	}
	return medians
}

// step is a load, with the number of calls that it may make at most.
type step struct {
	load     string
	calls    int
	inFlight int
	whole    bool // it makes all its calls, however long that takes
	call     func(i int, buf []byte) error
}

func (b *bench) measureSystem(ctx context.Context, system string) error {
	var s store = &hdfsStore{rig: b.rig, kind: system}
	switch system {
	case "fio":
		return b.measureFio(ctx)
	case "flatlfs":
		s = &flatStore{rig: b.rig}
	}
	if err := s.format(); err != nil {
		return err
	}
	blocks := int(b.DataBytes / largeSize)
	for pass, iops := range []int{0, b.IOPS}[:1+min(b.IOPS, 1)] {
		// Random writes fill the holes that removing blocks at random has left.
		order, added := rand.Perm(blocks), pass*blocks
		holes := order[:blocks/(2+14*pass)]
		firstSmall, smallCalls := (2+pass)*blocks*32, int(b.DataBytes/16/smallSize)
		writeNew := func(i int, _ []byte) error { return s.write(added+i, b.data) }
		readRandom := func(i int, buf []byte) error { return s.read(order[i], buf) }
		fillHole := func(i int, _ []byte) error { return s.write(holes[i], b.data) }
		writeSmall := func(i int, _ []byte) error { return s.write(firstSmall+i, b.data[:smallSize]) }
		for _, st := range []step{
			{seqWrite, blocks / (1 + 7*pass), b.LargeInFlight, pass == 0, writeNew},
			{seqRead, blocks, b.LargeInFlight, false, s.read},
			{randRead, blocks, b.LargeInFlight, false, readRandom},
			{randWrite, len(holes), b.LargeInFlight, pass == 0, fillHole},
			{smallWrite, smallCalls, b.SmallInFlight, false, writeSmall},
		} {
			if st.load == randWrite {
				if err := withOpenStore(s, func() error { return s.remove(holes) }); err != nil {
					return err
				}
			}
			limit := b.Duration
			if pass > 0 && st.load == randRead {
				limit *= cappedReadFactor
			}
			err := withOpenStore(s, func() error {
				return b.measure(Case{system, st.load, iops > 0}, func() (int, time.Duration, error) {
					return b.runStep(ctx, st, limit)
				})
			})
			if err != nil {
				return err
			}
		}
	}
	return nil
}

func withOpenStore(s store, do func() error) error {
	if err := s.open(); err != nil {
		return err
	}
	return errors.Join(do(), s.close())
}

// measure runs a case under its cap, between two readings of the device's counters.
func (b *bench) measure(c Case, run func() (blocks int, took time.Duration, err error)) error {
	b.started(c)
	before, err := b.rig.Counters()
	if err == nil && c.Capped {
		err = b.limits.SetIOPS(b.IOPS)
	}
	if err != nil {
		return err
	}
	blocks, took, err := run()
	after, counterErr := b.rig.Counters()
	if err = errors.Join(err, counterErr, b.limits.SetIOPS(0)); err != nil {
		return err
	}
	io, n := after.Since(before), float64(max(blocks, 1))
	b.results[c] = append(b.results[c], Result{
		Case:                 c,
		BlocksPerSecond:      float64(blocks) / took.Seconds(),
		ReadsPerBlock:        float64(io.Reads) / n,
		WritesPerBlock:       float64(io.Writes) / n,
		WrittenBytesPerBlock: float64(io.WrittenBytes) / n,
	})
	return nil
}

func (b *bench) runStep(ctx context.Context, st step, limit time.Duration) (int, time.Duration, error) {
	var next, done atomic.Int64
	g, ctx := errgroup.WithContext(ctx)
	start := time.Now()
	for range st.inFlight {
		g.Go(func() error {
			var buf []byte
			if st.load == seqRead || st.load == randRead {
				buf = make([]byte, largeSize)
			}
			for ctx.Err() == nil && (st.whole || time.Since(start) < limit) {
				i := int(next.Add(1) - 1)
				if i >= st.calls {
					break
				}
				if err := st.call(i, buf); err != nil {
					return err
				}
				done.Add(1)
			}
			return ctx.Err()
		})
	}
	err := g.Wait()
	return int(done.Load()), time.Since(start), err
}
