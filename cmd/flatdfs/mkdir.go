package main

import (
	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
)

func newMkdir() *cobra.Command {
	var parents bool
	cmd := &cobra.Command{
		Use:               "mkdir [-p] PATH...",
		Short:             "Create directories",
		Example:           "  flatdfs mkdir -p /photos/2026/june",
		ValidArgsFunction: remoteAt(),
		Args:              cobra.MinimumNArgs(1),
		RunE: withClient(func(cmd *cobra.Command, c *client.Client, paths []string) error {
			mkdir := c.Mkdir
			if parents {
				mkdir = c.MkdirAll
			}
			return forEach(cmd, paths, func(path string) error { return mkdir(cmd.Context(), path, 0o755) })
		}),
	}
	cmd.Flags().BoolVarP(&parents, "parents", "p", false, "create missing parents, and accept a directory that exists")
	return cmd
}
