package main

import (
	"context"
	"os"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/transfer"
)

func newGet() *cobra.Command {
	var recursive, overwrite bool
	cmd := &cobra.Command{
		Use:   "get [-r] REMOTE LOCAL|-",
		Short: "Copy a file or a tree out of FlatDFS",
		Long: `Copy a file or a tree out of FlatDFS, with modes, times and links.

A file gets its name only once it is complete. A file whose LOCAL is a directory
goes into it. With -r, LOCAL itself becomes a copy of REMOTE; what else it holds stays,
and so does a file that has the same size, mode and time already.`,
		Example:           "  flatdfs get -r /photos ./photos",
		ValidArgsFunction: remoteAt(0),
		Args:              cobra.ExactArgs(2),
		RunE: withClient(func(cmd *cobra.Command, c *client.Client, args []string) error {
			remote, local := args[0], args[1]
			if local == "-" {
				return transfer.New(c, warn).GetStream(cmd.Context(), remote, os.Stdout)
			}
			measure := func(ctx context.Context) (transfer.Totals, error) { return transfer.RemoteTotals(ctx, c, remote) }
			return withProgress(cmd, c, measure, func(j *transfer.Job) error {
				j.Overwrite = overwrite
				return j.Get(cmd.Context(), remote, local, recursive)
			})
		}),
	}
	cmd.Flags().BoolVarP(&recursive, "recursive", "r", false, "copy a directory with all that it holds")
	cmd.Flags().BoolVar(&overwrite, "overwrite", false, "with -r, also copy the files that look unchanged")
	return cmd
}
