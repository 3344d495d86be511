package main

import (
	"cmp"
	"context"
	"os"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/flush"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/transfer"
)

func newGet() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "get [-r] REMOTE... [LOCAL|-]",
		Short: "Copy files or trees out of FlatDFS",
		Long: `Copy files or trees out of FlatDFS, with modes, times, holes and extended attributes, and as
root with owners. A tree also keeps its symbolic links, hard links and special files.

A file gets its name only once it is complete and flushed. A file whose LOCAL is a
directory goes into it. With -r, LOCAL itself becomes a copy of REMOTE; a file that has
the same size, mode and time already stays, and without --delete so does what else it holds.
Several sources go into the directory LOCAL, each under its own name, and
REMOTE alone goes into the current directory.`,
		Example:           "  flatdfs get /photos/cat.jpg\n  flatdfs get -r /photos ./photos",
		ValidArgsFunction: remoteAt(0),
		Args:              cobra.MinimumNArgs(1),
	}
	flags := addCopyFlags(cmd)
	cmd.PreRunE = func(_ *cobra.Command, args []string) error { return flags.check(args[len(args)-1] == "-") }
	cmd.RunE = withClient(func(cmd *cobra.Command, c *client.Client, args []string) error {
		ctx, remotes, local := cmd.Context(), args, "."
		if len(args) > 1 {
			remotes, local = args[:len(args)-1], args[len(args)-1]
		}
		if local == "-" {
			return cmp.Or(forEach(cmd, remotes, func(remote string) error {
				return transfer.New(c, warn).GetStream(ctx, remote, os.Stdout)
			}), flush.Stream(os.Stdout))
		}
		measure := func(ctx context.Context, remote string) (transfer.Totals, error) {
			return transfer.RemoteTotals(ctx, c, remote)
		}
		return flags.run(cmd, c, remotes, measure, func(j *transfer.Job) error {
			if len(args) == 2 {
				return j.Get(ctx, remotes[0], local)
			}
			return j.GetInto(ctx, remotes, local)
		})
	})
	return cmd
}
