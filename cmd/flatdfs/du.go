package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/transfer"
)

func newDu() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "du [PATH...]",
		Short:   "Add up the sizes of the files in a tree",
		Long:    "Add up the sizes of the files in a tree. Holes count; copies do not. For space on the disks, see status.",
		Example: "  flatdfs du /photos",
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = withClient(func(cmd *cobra.Command, c *client.Client, paths []string) error {
		return forEach(cmd, orRoot(paths), func(path string) error {
			sum, err := transfer.RemoteTotals(cmd.Context(), c, path)
			if err != nil {
				return err
			}
			if *asJSON {
				return printJSON(os.Stdout, struct {
					Path string `json:"path"`
					transfer.Totals
				}{path, sum})
			}
			_, err = fmt.Printf("%s\t%s\t%s\n", formatBytes(sum.Bytes), describeTotals(sum), shown(path))
			return err
		})
	})
	return cmd
}

func describeTotals(t transfer.Totals) string {
	return count(t.Files, "file", "files") + ", " + count(t.Directories, "directory", "directories") + ", " + count(t.Symlinks, "link", "links")
}
