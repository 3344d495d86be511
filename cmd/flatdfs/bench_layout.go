package main

import (
	"fmt"
	"os"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
	"github.com/flatdfs/flatdfs/internal/bench/layoutbench"
)

func newBenchLayout() *cobra.Command {
	var tree string
	largest := byteSize(layoutbench.MaxSize)
	cmd := &cobra.Command{
		Use:   "layout",
		Short: "Compare power-length extents with other ways to map a file",
		Long: `Compare the wasted space, the metadata and the lookup time of five ways to map a
file, for a real tree and for single files from 4 KiB up. Nothing is written.

"power-length" starts at 4 KiB and sets whole extents aside. "FlatDFS" is what is
stored: the first extent fits the file, and a block takes only the pages it fills.`,
		Example: "  flatdfs bench layout --tree /usr/src/linux",
		Args:    cobra.NoArgs,
	}
	cmd.Flags().StringVar(&tree, "tree", "", "also measure the files below this local `folder`")
	cmd.Flags().Var(&largest, "largest", "size of the largest single file; 1TiB needs about 1.2 GiB of memory")
	asJSON := jsonFlag[[]layoutbench.Result](cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if largest > layoutbench.MaxSize {
			return usagef("--largest may be 1TiB at most")
		}
		results, err := layoutbench.Run(cmd.Context(), tree, int64(largest), words.Bytes)
		if err != nil {
			return err
		}
		if asJSON.on {
			return asJSON.print(os.Stdout, results)
		}
		table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
		fmt.Fprintln(table, "INPUT\tSCHEME\tWASTED\tSPACE/DATA\tMETADATA\tLOOKUP")
		for _, r := range results {
			fmt.Fprintf(table, "%s\t%s\t%s\t%.2f\t%s\t%.1f ns\n",
				words.Printable(r.Input), r.Scheme, words.Bytes(r.WastedBytes),
				1+float64(r.WastedBytes)/float64(max(r.DataBytes, 1)), words.Bytes(r.MetadataBytes), r.LookupNanos)
		}
		return table.Flush()
	}
	return cmd
}
