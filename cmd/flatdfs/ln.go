package main

import (
	"errors"
	"fmt"
	"path"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
)

func newLn() *cobra.Command {
	var symbolic bool
	cmd := &cobra.Command{
		Use:   "ln [-s] TARGET NAME",
		Short: "Make a hard link or a symbolic link",
		Long: `Give TARGET the further name NAME, in the same volume. With -s, make NAME a symbolic link
that points to TARGET. If NAME is a directory, the link is made in it.`,
		Example:           "  flatdfs ln /photos/cat.jpg /photos/best.jpg\n  flatdfs ln -s v2 /datasets/latest",
		ValidArgsFunction: remoteAt(),
		Args:              cobra.ExactArgs(2),
		RunE: withClient(func(cmd *cobra.Command, c *client.Client, args []string) error {
			target, name := args[0], args[1]
			if info, err := c.Stat(cmd.Context(), name); err == nil && info.IsDir() {
				name = inside(name, path.Base(target))
			}
			if symbolic {
				return c.Symlink(cmd.Context(), target, name)
			}
			err := c.Link(cmd.Context(), target, name)
			if errors.Is(err, syscall.EXDEV) || errors.Is(err, syscall.EPERM) {
				return fmt.Errorf("%w; for a symbolic link, add -s", err)
			}
			return err
		}),
	}
	cmd.Flags().BoolVarP(&symbolic, "symbolic", "s", false, "make a symbolic link; a relative TARGET starts beside it")
	return cmd
}
