package storebench

import (
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/flatdfs/flatdfs/internal/bench/rig"
)

// measureFio shows what the bare device does: direct I/O with no checksums, no
// metadata, and one flush at the end.
func (b *bench) measureFio(ctx context.Context) error {
	jobs := [][2]string{{seqWrite, "write"}, {seqRead, "read"}, {randRead, "randread"}, {randWrite, "randwrite"}}
	for _, job := range jobs {
		args := []string{
			"--name=bare", "--filename=" + b.rig.Device, "--rw=" + job[1], "--bs=1M",
			fmt.Sprint("--size=", b.DataBytes),
			"--direct=1", "--ioengine=libaio", fmt.Sprint("--iodepth=", b.LargeInFlight),
			"--end_fsync=1", "--output-format=json",
		}
		if job[0] != seqWrite {
			args = append(args, fmt.Sprintf("--runtime=%dms", b.Duration.Milliseconds()))
		}
		run := func() (int, time.Duration, error) { return runFio(ctx, args) }
		if err := b.measure(Case{System: "fio", Load: job[0]}, run); err != nil {
			return err
		}
	}
	return nil
}

func runFio(ctx context.Context, args []string) (blocks int, took time.Duration, err error) {
	out, err := rig.Run("fio", args...)
	if err != nil {
		return 0, 0, err
	}
	type direction struct {
		IOs    int   `json:"total_ios"`
		Millis int64 `json:"runtime"`
	}
	var report struct {
		Jobs [1]struct{ Read, Write direction }
	}
	if err := json.Unmarshal([]byte(out), &report); err != nil {
		return 0, 0, fmt.Errorf("cannot read fio's report: %w", err)
	}
	job := report.Jobs[0]
	took = time.Duration(max(job.Read.Millis, job.Write.Millis, 1)) * time.Millisecond
	return job.Read.IOs + job.Write.IOs, took, ctx.Err()
}
