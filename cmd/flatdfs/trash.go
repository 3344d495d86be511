package main

import (
	"bufio"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
)

func newTrash() *cobra.Command {
	cmd := parent("trash", "Get back what was removed from a volume", newTrashLs(), newTrashRestore(), newTrashEmpty())
	cmd.Long = `A volume with a trash keeps what is removed from it, or replaced by a rename, for a time. It
gives that up sooner if the cluster is short of room. Turn it on with: flatdfs volume set --trash 7d`
	return cmd
}

type trashedJSON struct {
	client.Trashed
	PathBytes []byte `json:"path_base64,omitempty"`
}

func newTrashLs() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "ls VOLUME",
		Short:   "List what is in a volume's trash",
		Long:    "List what is in a volume's trash, the oldest first. A path in the volume narrows the list.",
		Example: "  flatdfs trash ls /teams/vision", ValidArgsFunction: remoteAt(), Args: cobra.ExactArgs(1),
	}
	unit, asJSON := addSizeUnit(cmd), jsonFlag[trashedJSON](cmd)
	cmd.RunE = withClient(func(cmd *cobra.Command, c *client.Client, args []string) error {
		return buffered(func(w *bufio.Writer) error {
			const row = "%-19s  %12s  %9v  %s\n"
			if !asJSON.on {
				fmt.Fprintf(w, row, "REMOVED", "USED", "FILES", "PATH")
			}
			for t, err := range c.ListTrash(cmd.Context(), args[0]) {
				if err == nil && asJSON.on {
					err = asJSON.print(w, trashedJSON{t, unlessUTF8(t.Path)})
				} else if err == nil {
					_, err = fmt.Fprintf(w, row,
						t.Time.Format(time.DateTime), unit.format(t.UsedBytes), t.Entries, words.Printable(t.Path))
				}
				if err != nil {
					return err
				}
			}
			return nil
		})
	})
	return cmd
}

func newTrashRestore() *cobra.Command {
	return &cobra.Command{
		Use:   "restore PATH...",
		Short: "Put a removed file or tree back",
		Long: `Put back what last had a path. For a tree that was removed file by file, that is all which was
removed below it in one run, without a pause of minutes; repeat the command for the run before.
Nothing is replaced: what finds its name taken stays in the trash.`,
		Example: "  flatdfs trash restore /teams/vision/labels", ValidArgsFunction: remoteAt(),
		Args: cobra.MinimumNArgs(1),
		RunE: withClient(func(cmd *cobra.Command, c *client.Client, args []string) error {
			return forEach(cmd, args, func(name string) error { return c.RestoreTrash(cmd.Context(), name) })
		}),
	}
}

func newTrashEmpty() *cobra.Command {
	return &cobra.Command{
		Use:     "empty VOLUME",
		Short:   "Give up all that is in a volume's trash",
		Example: "  flatdfs trash empty /teams/vision", ValidArgsFunction: remoteAt(), Args: cobra.ExactArgs(1),
		RunE: withClient(func(cmd *cobra.Command, c *client.Client, args []string) error {
			return c.EmptyTrash(cmd.Context(), args[0])
		}),
	}
}
