package main

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/health"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
)

type volumeJSON struct {
	client.Volume
	PathBytes []byte `json:"path_base64,omitempty"`
}

func describeVolumes(volumes []client.Volume) []volumeJSON {
	described := make([]volumeJSON, len(volumes))
	for i, v := range volumes {
		described[i] = volumeJSON{v, unlessUTF8(v.Path)}
	}
	return described
}

func newVolumeLs() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ls",
		Short: "List the volumes, with their usage and quotas",
		Long: "List the volumes, with their usage and quotas. FILES counts names of every type. " +
			"A volume's usage includes the volumes inside it.",
		Example: "  flatdfs volume ls",
		Args:    cobra.NoArgs,
	}
	unit, asJSON := addSizeUnit(cmd), jsonFlag[[]volumeJSON](cmd)
	cmd.RunE = withClient(func(cmd *cobra.Command, c *client.Client, _ []string) error {
		volumes, err := c.Volumes(cmd.Context())
		if err != nil {
			return err
		}
		return buffered(func(w *bufio.Writer) error {
			if asJSON.on {
				return asJSON.print(w, describeVolumes(volumes))
			}
			return printVolumes(w, volumes, unit)
		})
	})
	return cmd
}

// printVolumes escapes paths in a pipe too, where a tab or a line break would spoil the table.
func printVolumes(w io.Writer, volumes []client.Volume, unit *sizeUnit) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	inUse := slices.ContainsFunc(volumes, health.IsClaimedOrMounted)
	keeps := slices.ContainsFunc(volumes, func(v client.Volume) bool { return v.Snapshots > 0 || v.TrashSeconds > 0 })
	if fmt.Fprint(table, "USED\tQUOTA\tFILES\tMAX-FILES\tUSE%\tVOLUME"); keeps {
		fmt.Fprint(table, "\tSNAPSHOTS\tTRASH")
	}
	if inUse {
		fmt.Fprint(table, "\tCLAIM\tMOUNTED-ON")
	}
	fmt.Fprintln(table)
	for _, v := range volumes {
		quota, maxFiles, percent := "-", "-", "-"
		if v.QuotaBytes > 0 {
			quota = unit.format(v.QuotaBytes)
		}
		if v.MaxFiles > 0 {
			maxFiles = fmt.Sprint(v.MaxFiles)
		}
		if health.HasQuota(v) {
			percent = fmt.Sprintf("%d%%", health.Percent(v))
		}
		fmt.Fprintf(table, "%s\t%s\t%d\t%s\t%s\t%s",
			unit.format(v.UsedBytes), quota, v.Entries, maxFiles, percent, words.Printable(v.Path))
		if keeps {
			fmt.Fprintf(table, "\t%s\t%s", describeSnapshots(v), describeTrash(v, unit))
		}
		if inUse {
			fmt.Fprintf(table, "\t%s\t%s",
				words.Printable(cmp.Or(v.Claim, "-")), words.Printable(cmp.Or(strings.Join(v.MountedOn, ","), "-")))
		}
		fmt.Fprintln(table)
	}
	return table.Flush()
}

func describeSnapshots(v client.Volume) string {
	if v.Hourly+v.Daily+v.Weekly == 0 {
		return fmt.Sprint(v.Snapshots)
	}
	return fmt.Sprintf("%d (%dh,%dd,%dw)", v.Snapshots, v.Hourly, v.Daily, v.Weekly)
}

func describeTrash(v client.Volume, unit *sizeUnit) string {
	if v.TrashSeconds == 0 {
		return "-"
	}
	return fmt.Sprintf("%s (%s)", unit.format(v.TrashBytes), new(days(v.TrashSeconds*float64(time.Second))))
}
