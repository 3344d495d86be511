package main

import (
	"cmp"
	"fmt"
	"path"
	"strings"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
)

func newMv() *cobra.Command {
	var noTargetDir bool
	cmd := &cobra.Command{
		Use:               "mv FROM... TO",
		Short:             "Rename a file or a tree in one step",
		Long:              "Rename a file or a tree in one step. If TO is a directory, FROM is moved into it.",
		Example:           "  flatdfs mv /incoming/cat.jpg /photos/",
		ValidArgsFunction: remoteAt(),
		Args:              cobra.MinimumNArgs(2),
		RunE: withClient(func(cmd *cobra.Command, c *client.Client, args []string) error {
			sources, to := args[:len(args)-1], args[len(args)-1]
			info, err := c.Stat(cmd.Context(), to)
			into := err == nil && info.IsDir() && !noTargetDir
			if len(sources) > 1 && !into {
				return cmp.Or(err, fmt.Errorf("%s is not a directory, so it cannot take several files", to))
			}
			taken := map[string]bool{}
			return forEach(cmd, sources, func(from string) error {
				target := to
				if into {
					target = strings.TrimRight(to, "/") + "/" + path.Base(from)
				}
				if taken[target] {
					return fmt.Errorf("%s was not moved, since it would replace %s, which just was", from, target)
				}
				err := c.Rename(cmd.Context(), from, target)
				taken[target] = err == nil
				return err
			})
		}),
	}
	cmd.Flags().BoolVarP(&noTargetDir, "no-target-directory", "T", false,
		"take TO as the new name even if it is a directory")
	return cmd
}
