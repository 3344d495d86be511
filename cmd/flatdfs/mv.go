package main

import (
	"errors"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
)

func newMv() *cobra.Command {
	var noTargetDir bool
	cmd := &cobra.Command{
		Use:   "mv [-T] FROM... TO",
		Short: "Rename or move a file or a tree",
		Long: `Rename a file or a tree in one step. If TO is a directory, FROM is moved into it.

Into another volume, FROM is cloned and then removed, which copies no bytes. If it
changes meanwhile, it is kept.`,
		Example:           "  flatdfs mv /incoming/cat.jpg /photos/",
		ValidArgsFunction: remoteAt(),
		Args:              cobra.MinimumNArgs(2),
		RunE: withClient(func(cmd *cobra.Command, c *client.Client, args []string) error {
			return forEachSource(cmd, c, args, noTargetDir, "moved", func(from, to string) error {
				err := c.Rename(cmd.Context(), from, to)
				if errors.Is(err, syscall.EXDEV) {
					return moveAcrossVolumes(cmd.Context(), c, from, to)
				}
				return err
			})
		}),
	}
	addNoTargetDir(cmd, &noTargetDir)
	return cmd
}
