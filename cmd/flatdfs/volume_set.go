package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/health"
)

func newVolumeSet() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "set [--quota SIZE] [--max-files N] [--trash DURATION] [--daily N] PATH",
		Short: "Change the settings of a volume",
		Long: "Change the settings of a volume. One that is not given stays as it is. " +
			"A quota below the usage removes nothing.",
		Example:           "  flatdfs volume set --quota 1TiB --max-files 0 /teams/vision",
		ValidArgsFunction: remoteAt(),
		Args:              cobra.ExactArgs(1),
	}
	var options []client.VolumeOption
	settings := volumeFlags(cmd)
	cmd.PreRunE = func(*cobra.Command, []string) (err error) {
		if options, err = settings(); err == nil && len(options) == 0 {
			return usagef("give a setting to change, such as --quota or --trash")
		}
		return err
	}
	cmd.RunE = withClient(func(cmd *cobra.Command, c *client.Client, args []string) error {
		err := c.SetVolume(cmd.Context(), args[0], options...)
		if err == nil {
			noteIfOverQuota(cmd.Context(), c, args[0])
		}
		return err
	})
	return cmd
}

// noteIfOverQuota ignores a failure to look, since the change that it follows has been made.
func noteIfOverQuota(ctx context.Context, c *client.Client, path string) {
	if v, err := c.VolumeOf(ctx, path); err == nil && health.Fullness(*v) > 1 {
		warn(fmt.Errorf("note: %s already holds more than its quota, so it cannot grow; see flatdfs volume ls", path))
	}
}
