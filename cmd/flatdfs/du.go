package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/transfer"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
)

type duJSON struct {
	Path      string `json:"path"`
	PathBytes []byte `json:"path_base64,omitempty"`
	transfer.Totals
}

func newDu() *cobra.Command {
	cmd := &cobra.Command{
		Use:               "du [PATH...]",
		Short:             "Add up the sizes of the files in a tree",
		Long:              "Add up the sizes of the files in a tree. Holes count; copies do not. For space on the disks, see status.",
		Example:           "  flatdfs du /photos",
		ValidArgsFunction: remoteAt(),
	}
	asJSON := jsonFlag[duJSON](cmd)
	cmd.RunE = withClient(func(cmd *cobra.Command, c *client.Client, paths []string) error {
		return forEach(cmd, orRoot(paths), func(path string) error {
			sum, err := transfer.RemoteTotals(cmd.Context(), c, path)
			if err != nil {
				return err
			}
			if asJSON.on {
				return asJSON.print(os.Stdout, duJSON{path, unlessUTF8(path), sum})
			}
			_, err = fmt.Printf("%s\t%s\t%s\n", words.Bytes(sum.Bytes), describeTotals(sum), shown(path))
			return err
		})
	})
	return cmd
}

func describeTotals(t transfer.Totals) string {
	return words.Count(t.Files, "file", "files") + ", " + words.Count(t.Directories, "directory", "directories") + ", " + words.Count(t.Symlinks, "link", "links")
}
