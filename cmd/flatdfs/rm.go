package main

import (
	"errors"
	"fmt"
	"io/fs"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
)

func newRm() *cobra.Command {
	var recursive, force, interactive, verbose bool
	cmd := &cobra.Command{
		Use:               "rm [-rfiv] PATH...",
		Short:             "Remove files, links and empty directories, or whole trees",
		Example:           "  flatdfs rm -r /photos/2019",
		ValidArgsFunction: remoteAt(),
		Args: func(cmd *cobra.Command, paths []string) error {
			if force { // like Unix rm -f, accept no paths, since a script's list may be empty
				return nil
			}
			return cobra.MinimumNArgs(1)(cmd, paths)
		},
		RunE: withClient(func(cmd *cobra.Command, c *client.Client, paths []string) error {
			return forEach(cmd, paths, func(path string) error {
				var err error
				if interactive {
					var info *client.Info
					if info, err = c.Lstat(cmd.Context(), path); err == nil && !confirmRemoval(cmd, info, recursive) {
						return cmd.Context().Err()
					}
				}
				if err == nil {
					err = c.Remove(cmd.Context(), path)
				}
				switch {
				case errors.Is(err, syscall.ENOTEMPTY) && recursive:
					err = c.RemoveAll(cmd.Context(), path)
				case errors.Is(err, syscall.ENOTEMPTY):
					return fmt.Errorf("%w; to remove it with all that it holds, add -r", err)
				case errors.Is(err, fs.ErrNotExist) && force:
					return nil
				}
				if err == nil && verbose {
					_, err = fmt.Println("removed", shown(path))
				}
				return err
			})
		}),
	}
	cmd.Flags().BoolVarP(&recursive, "recursive", "r", false, "remove a directory with all that it holds")
	addLetter(cmd, "R", &recursive)
	cmd.Flags().BoolVarP(&force, "force", "f", false, "ignore a path that does not exist")
	cmd.Flags().BoolVarP(&interactive, "interactive", "i", false, "ask once for each PATH, even with -f")
	cmd.Flags().BoolVarP(&verbose, "verbose", "v", false, "print each PATH that was removed")
	addIgnoredLetters(cmd, "d")
	return cmd
}

func confirmRemoval(cmd *cobra.Command, info *client.Info, recursive bool) bool {
	what := words.Printable(info.Path())
	if info.IsDir() && recursive {
		what += " with all that it holds"
	}
	return confirm(cmd, "Remove "+what+"?")
}
