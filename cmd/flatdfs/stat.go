package main

import (
	"bufio"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
)

func newStat() *cobra.Command {
	cmd := &cobra.Command{
		Use:               "stat PATH...",
		Short:             "Describe files, directories and links",
		Example:           "  flatdfs stat /photos/cat.jpg",
		ValidArgsFunction: remoteAt(),
		Args:              cobra.MinimumNArgs(1),
	}
	asJSON := jsonFlag[entryJSON](cmd)
	cmd.RunE = withClient(func(cmd *cobra.Command, c *client.Client, paths []string) error {
		return forEach(cmd, paths, func(path string) error {
			info, err := c.Lstat(cmd.Context(), path)
			if err != nil {
				return err
			}
			return buffered(func(w *bufio.Writer) error {
				e := describe(info)
				if asJSON.on {
					return asJSON.print(w, e)
				}
				fmt.Fprintf(w, "Path:     %s\nType:     %s\n", shown(e.Path), e.Type)
				if e.Target != "" {
					fmt.Fprintf(w, "Target:   %s\n", shown(e.Target))
				}
				fmt.Fprintf(w, "Size:     %d (%s)\nMode:     %s (%s)\nOwner:    %d:%d\nModified: %s\nVersion:  %d\n",
					e.Size, words.Bytes(e.Size), e.Mode, modeString(info.Mode()), e.UID, e.GID,
					info.ModTime().Format(time.RFC3339Nano), e.Version)
				return nil
			})
		})
	})
	return cmd
}
