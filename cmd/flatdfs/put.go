package main

import (
	"context"
	"os"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/transfer"
)

func newPut() *cobra.Command {
	var recursive, overwrite bool
	cmd := &cobra.Command{
		Use:   "put [-r] LOCAL|- REMOTE",
		Short: "Copy a file, a tree or standard input into FlatDFS",
		Long: `Copy a file, a tree or standard input into FlatDFS, with modes, times and links.

Missing parent directories are created. A file whose REMOTE is a directory goes
into it. With -r, REMOTE itself becomes a copy of LOCAL; what else it holds stays,
and so does a file that has the same size, mode and time already.`,
		Example:           "  flatdfs put -r ./photos /photos\n  tar c . | flatdfs put - /backups/today.tar",
		ValidArgsFunction: remoteAt(1),
		Args:              cobra.ExactArgs(2),
		RunE: withClient(func(cmd *cobra.Command, c *client.Client, args []string) error {
			local, remote := args[0], args[1]
			if local == "-" {
				return withProgress(cmd, c, nil, func(j *transfer.Job) error { return j.PutStream(cmd.Context(), os.Stdin, remote) })
			}
			measure := func(ctx context.Context) (transfer.Totals, error) { return transfer.LocalTotals(ctx, local) }
			return withProgress(cmd, c, measure, func(j *transfer.Job) error {
				j.Overwrite = overwrite
				return j.Put(cmd.Context(), local, remote, recursive)
			})
		}),
	}
	cmd.Flags().BoolVarP(&recursive, "recursive", "r", false, "copy a directory with all that it holds")
	cmd.Flags().BoolVar(&overwrite, "overwrite", false, "with -r, also copy the files that look unchanged")
	return cmd
}
