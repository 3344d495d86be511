package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/transfer"
)

func newCat() *cobra.Command {
	return &cobra.Command{
		Use:               "cat REMOTE...",
		Short:             "Write files to standard output",
		Example:           "  flatdfs cat /logs/today.txt | grep error",
		ValidArgsFunction: remoteAt(),
		Args:              cobra.MinimumNArgs(1),
		RunE: withClient(func(cmd *cobra.Command, c *client.Client, paths []string) error {
			return forEach(cmd, paths, func(path string) error {
				return transfer.New(c, warn).GetStream(cmd.Context(), path, os.Stdout)
			})
		}),
	}
}
