package main

import (
	"bufio"
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
)

// dfJSON is the output of df. Its sizes are logical bytes: all the copies of a byte count as one.
type dfJSON struct {
	Path           string `json:"path"`
	PathBytes      []byte `json:"path_base64,omitempty"`
	SizeBytes      int64  `json:"size_bytes"`
	UsedBytes      int64  `json:"used_bytes"`
	AvailableBytes int64  `json:"available_bytes"`
	Replicas       int    `json:"replicas"`
}

func newDf() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "df [PATH]",
		Short: "Show how much room there is for files",
		Long: `Show how much room there is for files, on the disks that are up. All the copies of a byte
count as one. For the space on each disk, see status.`,
		Example:           "  flatdfs df -h",
		ValidArgsFunction: remoteAt(0),
		Args:              cobra.MaximumNArgs(1),
	}
	unit, asJSON := addSizeUnit(cmd), jsonFlag[dfJSON](cmd)
	cmd.RunE = withClient(func(cmd *cobra.Command, c *client.Client, paths []string) error {
		path := orRoot(paths)[0]
		if _, err := c.Stat(cmd.Context(), path); err != nil {
			return err
		}
		s, err := c.Status(cmd.Context())
		if err != nil {
			return err
		}
		if !s.Writable {
			warn(fmt.Errorf("note: the cluster takes no writes: %s; see flatdfs status", s.Problem))
		}
		room := roomOf(s)
		room.Path, room.PathBytes = path, unlessUTF8(path)
		return buffered(func(w *bufio.Writer) error {
			if asJSON.on {
				return asJSON.print(w, room)
			}
			percent := math.Ceil(100 * float64(room.UsedBytes) / float64(max(room.UsedBytes+room.AvailableBytes, 1)))
			table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
			fmt.Fprintf(table, "SIZE\tUSED\tAVAILABLE\tUSE%%\tCOPIES\tPATH\n%s\t%s\t%s\t%.0f%%\t%d\t%s\n",
				unit.format(room.SizeBytes), unit.format(room.UsedBytes), unit.format(room.AvailableBytes),
				percent, room.Replicas, shown(path))
			return table.Flush()
		})
	})
	return cmd
}

func roomOf(s *client.Status) dfJSON {
	free, servers := map[string]int64{}, map[string]bool{}
	for _, d := range s.Disks {
		if !d.Up {
			continue
		}
		if servers[d.Server] = true; !d.Draining && d.Failure == "" {
			free[d.Server] += max(d.CapacityBytes-d.UsedBytes, 0)
		}
	}
	copies := int64(max(min(s.Replicas, len(servers)), 1))
	room := dfJSON{SizeBytes: s.CapacityBytes / copies, UsedBytes: s.UsedBytes / copies, Replicas: s.Replicas}
	if s.Writable {
		room.AvailableBytes = usableBytes(slices.Collect(maps.Values(free)), max(s.WriteCopies, 1))
	}
	return room
}

// usableBytes returns how many logical bytes fit on servers with the given free space, if the copies of each byte must
// be on different servers. A server can hold only one copy of everything, so if it has much more room than the others,
// the excess cannot be used.
func usableBytes(free []int64, copies int) int64 {
	slices.SortFunc(free, func(a, b int64) int { return cmp.Compare(b, a) })
	var sum int64
	for _, bytes := range free {
		sum += bytes
	}
	for ; len(free) > 0 && copies > 1 && free[0] > sum/int64(copies); copies-- {
		sum, free = sum-free[0], free[1:]
	}
	return sum / int64(copies)
}
