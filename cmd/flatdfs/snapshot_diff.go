package main

import (
	"bufio"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
)

type differenceJSON struct {
	Change       client.ChangeKind `json:"change"`
	Path         string            `json:"path"`
	PathBytes    []byte            `json:"path_base64,omitempty"`
	OldPath      string            `json:"old_path,omitempty"`
	OldPathBytes []byte            `json:"old_path_base64,omitempty"`
	IsDir        bool              `json:"is_dir"`
	NewContents  bool              `json:"new_contents"`
}

func newSnapshotDiff() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "diff VOLUME FROM [TO]",
		Short: "List the changes from one snapshot to another, or to the present",
		Long: `List the changes from one snapshot to another, or to the present: added, removed, modified or
renamed. Paths start at the volume. Of a tree that was removed, only the top is listed.`,
		Example: "  flatdfs snapshot diff /teams/vision monday", ValidArgsFunction: remoteAt(0),
		Args: cobra.RangeArgs(2, 3),
	}
	asJSON := jsonFlag[differenceJSON](cmd)
	cmd.RunE = withClient(func(cmd *cobra.Command, c *client.Client, args []string) error {
		all, err := c.Snapshots(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		paths := [2]string{1: args[0]}
		for i, name := range args[1:] {
			at := slices.IndexFunc(all, func(s client.Snapshot) bool { return s.Name == name })
			if at < 0 {
				return fmt.Errorf("%s has no snapshot %q; see flatdfs snapshot ls", args[0], name)
			}
			paths[i] = all[at].Path
		}
		return buffered(func(w *bufio.Writer) error {
			for change, err := range c.Diff(cmd.Context(), paths[0], paths[1]) {
				if err == nil {
					err = printChange(w, asJSON, change)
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

func printChange(w *bufio.Writer, asJSON *jsonOutput[differenceJSON], c client.Change) (err error) {
	switch {
	case asJSON.on:
		return asJSON.print(w, differenceJSON{
			c.Kind, c.Path, unlessUTF8(c.Path), c.OldPath, unlessUTF8(c.OldPath), c.Info.IsDir(), c.NewContents,
		})
	case c.Kind == client.Renamed:
		_, err = fmt.Fprintf(w, "%-8s %s -> %s\n", c.Kind, shown(c.OldPath), shown(c.Path))
	case c.Kind == client.Removed:
		_, err = fmt.Fprintf(w, "%-8s %s\n", c.Kind, shown(c.OldPath))
	default:
		_, err = fmt.Fprintf(w, "%-8s %s\n", c.Kind, shown(c.Path))
	}
	return err
}
