package main

import (
	"errors"
	"fmt"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
)

func newVolumeRm() *cobra.Command {
	var recursive bool
	cmd := &cobra.Command{
		Use:               "rm [-r] PATH",
		Short:             "Remove a volume with its directory",
		Example:           "  flatdfs volume rm -r /teams/vision",
		ValidArgsFunction: remoteAt(),
		Args:              cobra.ExactArgs(1),
		RunE: withClient(func(cmd *cobra.Command, c *client.Client, args []string) error {
			if recursive {
				return c.RemoveVolumeAll(cmd.Context(), args[0])
			}
			err := c.RemoveVolume(cmd.Context(), args[0])
			if errors.Is(err, syscall.ENOTEMPTY) {
				return fmt.Errorf("%w; to remove it with all that it holds, add -r", err)
			}
			return err
		}),
	}
	cmd.Flags().BoolVarP(&recursive, "recursive", "r", false, "also remove all that it holds, unless that is a volume")
	addLetter(cmd, "R", &recursive)
	return cmd
}
