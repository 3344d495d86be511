package main

import (
	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
)

func newVolumeCreate() *cobra.Command {
	cmd := &cobra.Command{
		Use:               "create [--quota SIZE] [--max-files N] [--trash DURATION] [--daily N] PATH",
		Short:             "Create a volume, or make a directory one with all that it holds",
		Example:           "  flatdfs volume create --quota 100GiB /teams/vision",
		ValidArgsFunction: remoteAt(),
		Args:              cobra.ExactArgs(1),
	}
	var options []client.VolumeOption
	settings := volumeFlags(cmd)
	cmd.PreRunE = func(*cobra.Command, []string) (err error) {
		options, err = settings()
		return err
	}
	cmd.RunE = withClient(func(cmd *cobra.Command, c *client.Client, args []string) error {
		err := c.CreateVolume(cmd.Context(), args[0], options...)
		if err == nil {
			noteIfOverQuota(cmd.Context(), c, args[0])
		}
		return err
	})
	return cmd
}
