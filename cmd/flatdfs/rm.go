package main

import (
	"errors"
	"fmt"
	"io/fs"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
)

func newRm() *cobra.Command {
	var recursive, force bool
	cmd := &cobra.Command{
		Use:               "rm [-r] PATH...",
		Short:             "Remove files, links and empty directories, or whole trees",
		Example:           "  flatdfs rm -r /photos/2019",
		ValidArgsFunction: remoteAt(),
		Args:              cobra.MinimumNArgs(1),
		RunE: withClient(func(cmd *cobra.Command, c *client.Client, paths []string) error {
			return forEach(cmd, paths, func(path string) error {
				err := c.Remove(cmd.Context(), path)
				switch {
				case errors.Is(err, syscall.ENOTEMPTY) && recursive:
					return c.RemoveAll(cmd.Context(), path)
				case errors.Is(err, syscall.ENOTEMPTY):
					return fmt.Errorf("%w; to remove it with all that it holds, add -r", err)
				case errors.Is(err, fs.ErrNotExist) && force:
					return nil
				}
				return err
			})
		}),
	}
	cmd.Flags().BoolVarP(&recursive, "recursive", "r", false, "remove a directory with all that it holds")
	cmd.Flags().BoolVarP(&force, "force", "f", false, "ignore a path that does not exist")
	return cmd
}
