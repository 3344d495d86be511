package main

import (
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/transfer"
)

func newPut() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "put [-r] LOCAL...|- REMOTE",
		Short: "Copy files, trees or standard input into FlatDFS",
		Long: `Copy files, trees or standard input into FlatDFS, with modes, owners, times, holes and
extended attributes. A tree also keeps its symbolic links, hard links and special files.

Missing parent directories are created. A file whose REMOTE is a directory goes
into it. With -r, REMOTE itself becomes a copy of LOCAL; a file that has the same
size, mode and time already stays, and without --delete so does what else it holds.
Several sources go into the directory REMOTE, each under its own name.`,
		Example: "  flatdfs put -r ./photos /photos\n  flatdfs put -r --delete --exclude '*.tmp' ./photos /photos\n" +
			"  tar c . | flatdfs put - /backups/today.tar",
		ValidArgsFunction: remoteAt(1),
		Args:              cobra.MinimumNArgs(2),
	}
	flags := addCopyFlags(cmd)
	cmd.PreRunE = func(_ *cobra.Command, args []string) error {
		streams := slices.Contains(args[:len(args)-1], "-")
		if streams && len(args) > 2 {
			return usagef("standard input has no name, so - must be the only source")
		}
		return flags.check(streams)
	}
	cmd.RunE = withClient(func(cmd *cobra.Command, c *client.Client, args []string) error {
		ctx, locals, remote := cmd.Context(), args[:len(args)-1], args[len(args)-1]
		if locals[0] == "-" {
			return withProgress(cmd, c, nil, func(j *transfer.Job) error { return j.PutStream(ctx, os.Stdin, remote) })
		}
		return flags.run(cmd, c, locals, transfer.LocalTotals, func(j *transfer.Job) error {
			if len(locals) > 1 {
				return j.PutInto(ctx, locals, remote)
			}
			return j.Put(ctx, locals[0], remote)
		})
	})
	return cmd
}
