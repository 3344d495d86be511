package main

import (
	"fmt"
	"os"
	"sync/atomic"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
	"github.com/flatdfs/flatdfs/internal/bench/load"
	"github.com/flatdfs/flatdfs/pkg/layout"
)

type largeJSON struct {
	Size int64 `json:"size"`
	load.LargeResult
}

func newBenchLarge() *cobra.Command {
	size := int64(1 << 30)
	cmd := &cobra.Command{
		Use:   "large",
		Short: "Measure the streaming of one large file",
		Long: `Write one file of random bytes, read it back, compare it and remove it. Do the
same with a second of up to 2 GiB, while reading one small file at a time, to show
how much a stream delays those.`,
		Example: "  flatdfs bench large --size 4GiB",
		Args:    cobra.NoArgs,
		PreRunE: func(*cobra.Command, []string) error {
			if size < 1 || size > layout.MaxFileSize {
				return usagef("--size must be between 1 byte and 1 PiB")
			}
			return nil
		},
	}
	cmd.Flags().Var((*byteSize)(&size), "size", "size of the file")
	asJSON := jsonFlag[largeJSON](cmd)
	cmd.RunE = withClient(func(cmd *cobra.Command, c *client.Client, _ []string) error {
		var done atomic.Int64
		bar := progress{sample: func() (int64, int64, string) {
			return done.Load(), load.LargeBytes(size), words.Bytes(done.Load())
		}}
		stop := bar.show(cmd.Context(), nil)
		r, err := load.Large(cmd.Context(), c, size, &done)
		if stop(); err != nil {
			return err
		}
		if asJSON.on {
			return asJSON.print(os.Stdout, largeJSON{size, r})
		}
		fmt.Printf("One file of %s\n\n", words.Bytes(size))
		table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', tabwriter.AlignRight)
		fmt.Fprintln(table, "\tMiB/s\tsmall reads: p50 ms\tp99 ms\t")
		row := func(name string, s load.Stream) {
			fmt.Fprintf(table, "%s\t%.0f\t%.2f\t%.2f\t\n",
				name, s.BytesPerSecond/(1<<20), s.SmallReads.P50Millis, s.SmallReads.P99Millis)
		}
		row("no stream", load.Stream{SmallReads: r.SmallReadsAlone})
		row("write", r.Write)
		row("read", r.Read)
		return table.Flush()
	})
	return cmd
}
