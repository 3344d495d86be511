package main

import (
	"bufio"
	"errors"
	"fmt"
	"io/fs"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
)

type snapshotJSON struct {
	client.Snapshot
	NameBytes  []byte `json:"name_base64,omitempty"`
	PathBytes  []byte `json:"path_base64,omitempty"`
	FreesBytes int64  `json:"frees_bytes"`
}

func newSnapshotLs() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ls VOLUME",
		Short: "List a volume's snapshots, with what removing each would free",
		Long: `List a volume's snapshots, the oldest first. FREES is the data that only this snapshot keeps.
Removing several can free more than their sum. USED and FILES are the volume's at the time.`,
		Example: "  flatdfs snapshot ls /teams/vision", ValidArgsFunction: remoteAt(), Args: cobra.ExactArgs(1),
	}
	unit, asJSON := addSizeUnit(cmd), jsonFlag[[]snapshotJSON](cmd)
	cmd.RunE = withClient(func(cmd *cobra.Command, c *client.Client, args []string) error {
		all, err := c.Snapshots(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		described := []snapshotJSON{}
		for _, s := range all {
			frees, err := c.SnapshotFrees(cmd.Context(), args[0], s.Name)
			if err == nil {
				described = append(described, snapshotJSON{s, unlessUTF8(s.Name), unlessUTF8(s.Path), frees})
			} else if !errors.Is(err, fs.ErrNotExist) {
				return err
			}
		}
		return buffered(func(w *bufio.Writer) error {
			if asJSON.on {
				return asJSON.print(w, described)
			}
			table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
			fmt.Fprintln(table, "TAKEN\tUSED\tFILES\tFREES\tSNAPSHOT")
			for _, s := range described {
				fmt.Fprintf(table, "%s\t%s\t%d\t%s\t%s\n", s.Time.Format(time.DateTime), unit.format(s.UsedBytes),
					s.Entries, unit.format(s.FreesBytes), words.Printable(s.Name))
			}
			return table.Flush()
		})
	})
	return cmd
}
