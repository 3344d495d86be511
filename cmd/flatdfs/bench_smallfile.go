package main

import (
	"fmt"
	"os"
	"sync/atomic"
	"text/tabwriter"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/load"
)

const (
	maxBenchFiles       = 100_000_000
	maxBenchConcurrency = 8192
	maxBenchMemory      = 4 << 30
)

type smallfileReport struct {
	load.Config
	load.Result
	Local *load.Result `json:"local,omitempty"`
}

func newBenchSmallfile() *cobra.Command {
	cfg := load.Config{Size: 4 << 10}
	var local string
	cmd := &cobra.Command{
		Use:   "smallfile",
		Short: "Measure durable writes and random reads of small files",
		Long: `Write files of random bytes into 64 directories, read them back in random order,
compare every one, and remove them again.`,
		Example: "  flatdfs bench smallfile --files 100000 --size 4KiB --concurrency 256",
		Args:    cobra.NoArgs,
		PreRunE: func(*cobra.Command, []string) error {
			if cfg.Files < 1 || cfg.Files > maxBenchFiles || cfg.Concurrency < 1 || cfg.Concurrency > maxBenchConcurrency {
				return usagef("--files must be between 1 and %d, and --concurrency between 1 and %d", maxBenchFiles, maxBenchConcurrency)
			}
			if cfg.Size > maxBenchMemory/int64(min(cfg.Concurrency, cfg.Files)) {
				return usagef("--size times --concurrency may be %s; lower one of them", formatBytes(maxBenchMemory))
			}
			return nil
		},
	}
	f := cmd.Flags()
	f.IntVar(&cfg.Files, "files", 20_000, "how many files")
	f.Var((*byteSize)(&cfg.Size), "size", "size of each file")
	f.IntVar(&cfg.Concurrency, "concurrency", 256, "calls in flight")
	f.StringVar(&local, "local", "", "also run the load, with fsync, in this local `folder`")
	asJSON := jsonFlag(cmd)
	cmd.RunE = withClient(func(cmd *cobra.Command, c *client.Client, _ []string) (err error) {
		report, calls := smallfileReport{Config: cfg}, 2*int64(cfg.Files)
		if local != "" {
			report.Local, calls = new(load.Result), 2*calls
		}
		var done atomic.Int64
		bar := progress{sample: func() (int64, int64, string) { return done.Load(), calls, count(done.Load(), "call", "calls") }}
		stop := bar.show(cmd.Context(), nil)
		if report.Result, err = load.Run(cmd.Context(), load.Cluster(c), cfg, &done); err == nil && local != "" {
			*report.Local, err = load.Run(cmd.Context(), load.Directory(local), cfg, &done)
		}
		if stop(); err != nil {
			return err
		}
		if *asJSON {
			return printJSON(os.Stdout, report)
		}
		return report.print()
	})
	return cmd
}

func (r smallfileReport) print() error {
	fmt.Printf("%s of %s, %d in flight\n\n", count(int64(r.Files), "file", "files"), formatBytes(r.Size), r.Concurrency)
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', tabwriter.AlignRight)
	fmt.Fprintln(table, "\tfiles/s\tp50 ms\tp99 ms\t")
	row := func(name string, p load.Phase) {
		fmt.Fprintf(table, "%s\t%s\t%.2f\t%.2f\t\n", name, humanize.Comma(int64(p.FilesPerSecond)), p.P50Millis, p.P99Millis)
	}
	row("write", r.Write)
	row("read", r.Read)
	if r.Local != nil {
		row("local write", r.Local.Write)
		row("local read", r.Local.Read)
	}
	return table.Flush()
}
