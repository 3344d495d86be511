package main

import (
	"context"
	"fmt"
	"os"
	"sync/atomic"
	"text/tabwriter"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
	"github.com/flatdfs/flatdfs/internal/bench/load"
)

const (
	maxBenchFiles       = 100_000_000
	maxBenchConcurrency = 8192
	maxBenchMemory      = 4 << 30
)

type smallfileJSON struct {
	load.Config
	load.Result
}

func newBenchSmallfile() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "smallfile",
		Short: "Measure durable writes and random reads of small files",
		Long: `Write files of random bytes into 64 directories, read them back twice in random
order, compare every one, and remove them again. The first read comes from the
disks, and the second from the chunkservers' caches as far as those reach.`,
		Example: "  flatdfs bench smallfile --files 100000 --size 4KiB --concurrency 256",
		Args:    cobra.NoArgs,
	}
	cfg, asJSON := loadFlags(cmd), jsonFlag[smallfileJSON](cmd)
	cmd.RunE = withClient(func(cmd *cobra.Command, c *client.Client, _ []string) error {
		var result load.Result
		err := showCalls(cmd.Context(), cfg.Calls(), func(done *atomic.Int64) (err error) {
			result, err = load.Run(cmd.Context(), load.Cluster(c), *cfg, done)
			return err
		})
		switch {
		case err != nil:
			return err
		case asJSON.on:
			return asJSON.print(os.Stdout, smallfileJSON{*cfg, result})
		default:
			return printLoad(*cfg, load.System{Result: result})
		}
	})
	return cmd
}

// loadFlags adds the flags that describe a small-file load, and has cmd check them before it runs.
func loadFlags(cmd *cobra.Command) *load.Config {
	cfg, f := &load.Config{Size: 4 << 10}, cmd.Flags()
	f.IntVar(&cfg.Files, "files", 20_000, "how many files")
	f.Var((*byteSize)(&cfg.Size), "size", "size of each file")
	f.IntVar(&cfg.Concurrency, "concurrency", 256, "calls in flight")
	f.BoolVar(&cfg.Names, "names", false, "also measure stat, list, rename and delete")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if cfg.Files < 1 || cfg.Files > maxBenchFiles || cfg.Concurrency < 1 || cfg.Concurrency > maxBenchConcurrency {
			return usagef("--files must be between 1 and %d, and --concurrency between 1 and %d",
				maxBenchFiles, maxBenchConcurrency)
		}
		if cfg.Size > maxBenchMemory/int64(min(cfg.Concurrency, cfg.Files)) {
			return usagef("--size times --concurrency may be %s; lower one of them", words.Bytes(maxBenchMemory))
		}
		return nil
	}
	return cfg
}

func showCalls(ctx context.Context, calls int64, run func(done *atomic.Int64) error) error {
	var done atomic.Int64
	bar := progress{sample: func() (int64, int64, string) {
		return done.Load(), calls, words.Count(done.Load(), "call", "calls")
	}}
	defer bar.show(ctx, nil)()
	return run(&done)
}

func describeLoad(cfg load.Config) string {
	return fmt.Sprintf("%s of %s, %d in flight",
		words.Count(int64(cfg.Files), "file", "files"), words.Bytes(cfg.Size), cfg.Concurrency)
}

func printLoad(cfg load.Config, systems ...load.System) error {
	fmt.Printf("%s\n\n", describeLoad(cfg))
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', tabwriter.AlignRight)
	fmt.Fprintln(table, "\t\tfiles/s\tp50 ms\tp99 ms\tCPU µs/file\t")
	for i, name := range load.PhaseNames {
		for _, s := range systems {
			if p := s.Phases()[i]; p.FilesPerSecond > 0 {
				fmt.Fprintf(table, "%s\t%s\t%s\t%.2f\t%.2f\t%.0f\t\n", name, words.Printable(s.Name),
					humanize.Comma(int64(p.FilesPerSecond)), p.P50Millis, p.P99Millis, p.CPUMicros)
			}
		}
	}
	return table.Flush()
}
