package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync/atomic"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
	"github.com/flatdfs/flatdfs/internal/bench/rig"
	"github.com/flatdfs/flatdfs/internal/bench/storebench"
)

type storeJSON struct {
	storebench.Config
	Results []storebench.Result `json:"results"`
}

func newBenchStore() *cobra.Command {
	cfg := storebench.Config{DataBytes: 4 << 30, MemoryBytes: 256 << 20}
	var device, dir string
	cmd := &cobra.Command{
		Use:   "store",
		Short: "Compare FlatLFS with file systems on one device",
		Long: `Compare FlatLFS with the HDFS layout (a data file and a checksum file for each
block) on ext3, ext4 and XFS, and with fio on the bare device. Every write is
durable and every read is checked, with cold caches and capped memory; once
unthrottled and once under a cap on I/Os per second.

It needs Linux and root. It uses a loop device over a temporary file, or a
--device that must be blank and is left blank.`,
		Example: "  sudo flatdfs bench store --device /dev/nvme1n1\n" +
			"  sudo flatdfs bench store --dir /var/tmp --systems flatlfs,ext4",
		Args: cobra.NoArgs,
	}
	f := cmd.Flags()
	f.StringVar(&device, "device", "", "`path` of a blank block device")
	f.StringVar(&dir, "dir", ".", "`folder` for the loop device's file, without --device")
	f.StringSliceVar(&cfg.Systems, "systems", storebench.Systems,
		"what to measure; by default those that are not installed are left out")
	f.Var((*byteSize)(&cfg.DataBytes), "data", "how much to store")
	f.Var((*byteSize)(&cfg.MemoryBytes), "memory", "cap on memory, the page cache included")
	f.IntVar(&cfg.IOPS, "iops", 200, "the cap on reads, and on writes, each second; 0 leaves that part out")
	f.DurationVar(&cfg.Duration, "duration", 2*time.Second,
		"time for each load; capped random reads get eight times that, and uncapped large writes what they need")
	f.IntVar(&cfg.Runs, "runs", 3, "runs of which the median is reported")
	f.IntVar(&cfg.LargeInFlight, "large-concurrency", 16, "1 MiB blocks in flight")
	f.IntVar(&cfg.SmallInFlight, "concurrency", 256, "4 KiB blocks in flight")
	asJSON := jsonFlag[storeJSON](cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if err := checkStoreBench(cmd, &cfg); err != nil {
			return err
		}
		var r *rig.Rig
		if device != "" {
			r, err = rig.OnDevice(device)
		} else {
			r, err = rig.OnLoop(cmd.Context(), dir, cfg.DeviceBytes(), true)
		}
		if err != nil {
			return err
		}
		results, err := runStoreBench(cmd.Context(), r, cfg)
		if err = errors.Join(err, r.Close()); err != nil {
			return err
		}
		if asJSON.on {
			return asJSON.print(os.Stdout, storeJSON{cfg, results})
		}
		return printStoreBench(cfg, results)
	}
	return cmd
}

func checkStoreBench(cmd *cobra.Command, cfg *storebench.Config) error {
	switch {
	case cfg.DataBytes < 64<<20 || cfg.DataBytes > 16<<40 || cfg.MemoryBytes < 128<<20+4<<20*int64(cfg.LargeInFlight):
		return usagef("--data must be between 64MiB and 16TiB, " +
			"and --memory at least 128MiB plus 4MiB for each large block in flight")
	case cfg.IOPS < 0 || cfg.Duration <= 0 || min(cfg.Runs, cfg.LargeInFlight, cfg.SmallInFlight) < 1 ||
		max(cfg.LargeInFlight, cfg.SmallInFlight) > 1024:
		return usagef("--duration and --runs must be more than 0, and the concurrencies between 1 and 1024")
	}
	var usable []string
	for _, system := range cfg.Systems {
		if !slices.Contains(storebench.Systems, system) {
			return usagef("--systems takes some of %v, not %q", storebench.Systems, system)
		}
		switch tool := storebench.MissingTool(system); {
		case tool == "":
			usable = append(usable, system)
		case cmd.Flag("systems").Changed:
			return fmt.Errorf("measuring %s needs %s; install it", system, tool)
		default:
			warn(fmt.Errorf("note: leaving out %s, since %s is not installed", system, tool))
		}
	}
	cfg.Systems = usable
	return nil
}

func runStoreBench(ctx context.Context, r *rig.Rig, cfg storebench.Config) ([]storebench.Result, error) {
	var current atomic.Pointer[storebench.Case]
	var begun atomic.Int64
	current.Store(new(storebench.Case))
	cases := int64(cfg.Cases())
	bar := progress{sample: func() (int64, int64, string) {
		return begun.Load(), cases, current.Load().System + ": " + current.Load().Load
	}}
	defer bar.show(ctx, nil)()
	return storebench.Run(ctx, r, cfg, func(c storebench.Case) {
		current.Store(&c)
		begun.Add(1)
	})
}

func printStoreBench(cfg storebench.Config, results []storebench.Result) error {
	fmt.Printf("%s of data in %s of memory; the median of %s. I/Os are the kernel's counts for each block.\n\n",
		words.Bytes(cfg.DataBytes), words.Bytes(cfg.MemoryBytes), words.Count(int64(cfg.Runs), "run", "runs"))
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "CAP\tLOAD\tSYSTEM\tBLOCKS/S\tREADS\tWRITES\tKIB WRITTEN\tFLATLFS/THIS")
	for _, r := range results {
		limit, ratio := "none", "-"
		if r.Capped {
			limit = fmt.Sprint(cfg.IOPS, "/s")
		}
		ours := storebench.Case{System: "flatlfs", Load: r.Load, Capped: r.Capped}
		i := slices.IndexFunc(results, func(r storebench.Result) bool { return r.Case == ours })
		if i >= 0 && r.Case != ours {
			ratio = fmt.Sprintf("%.2f", results[i].BlocksPerSecond/r.BlocksPerSecond)
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%.2f\t%.2f\t%.1f\t%s\n", limit, r.Load, r.System,
			humanize.Comma(int64(r.BlocksPerSecond)),
			r.ReadsPerBlock, r.WritesPerBlock, r.WrittenBytesPerBlock/1024, ratio)
	}
	return table.Flush()
}
