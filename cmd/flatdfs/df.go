package main

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
)

// dfJSON is the output of df. Its sizes are logical bytes: all the copies of a byte count as one. A tenant learns
// nothing of the disks, so without a quota its size and available bytes are unknown.
type dfJSON struct {
	Path           string `json:"path"`
	PathBytes      []byte `json:"path_base64,omitempty"`
	SizeBytes      int64  `json:"size_bytes"`
	UsedBytes      int64  `json:"used_bytes"`
	AvailableBytes int64  `json:"available_bytes"`
	Replicas       int    `json:"replicas"`
	// Volume is the one that the path lies in. A master that has no volumes gives none.
	Volume *volumeJSON `json:"volume,omitempty"`
}

// unknown stands for a size in dfJSON that the caller may not learn.
const unknown = -1

func newDf() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "df [PATH]",
		Short: "Show how much room there is for files",
		Long: `Show how much room there is for files, on the disks that are up. All the copies of a byte
count as one. For the space on each disk, see status.

In a volume, this shows the volume's usage and quota. What is available is then the least
room under its quota, under those of the volumes around it, and on the disks.`,
		Example:           "  flatdfs df -h\n  flatdfs df /teams/vision",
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
		if v, err := c.VolumeOf(cmd.Context(), path); err == nil {
			if room = roomIn(*v, s); v.FreeFiles == 0 {
				warn(errors.New("note: a quota of files is used up, so no more can be created; see flatdfs volume ls"))
			}
		} else if !errors.Is(err, errors.ErrUnsupported) {
			return err
		}
		room.Path, room.PathBytes = path, unlessUTF8(path)
		return buffered(func(w *bufio.Writer) error {
			if asJSON.on {
				return asJSON.print(w, room)
			}
			size, available, percent := "-", "-", "-"
			if room.SizeBytes != unknown {
				size = unit.format(room.SizeBytes)
			}
			if room.AvailableBytes != unknown {
				used := 100 * float64(room.UsedBytes) / float64(max(room.UsedBytes+room.AvailableBytes, 1))
				available, percent = unit.format(room.AvailableBytes), fmt.Sprintf("%.0f%%", math.Ceil(used))
			}
			table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
			fmt.Fprintf(table, "SIZE\tUSED\tAVAILABLE\tUSE%%\tCOPIES\tPATH\n%s\t%s\t%s\t%s\t%d\t%s\n",
				size, unit.format(room.UsedBytes), available, percent, room.Replicas, shown(path))
			return table.Flush()
		})
	})
	return cmd
}

// roomIn returns the room in a volume. For the root without a quota, that is the room on the disks.
func roomIn(v client.Volume, s *client.Status) dfJSON {
	room := roomOf(s)
	room.Volume = &volumeJSON{v, unlessUTF8(v.Path)}
	if v.Path == "/" && v.QuotaBytes == 0 && !s.Tenant {
		return room
	}
	if s.Tenant && s.Writable {
		room.AvailableBytes = v.FreeBytes // which without a quota is -1, as unknown is
	} else if v.FreeBytes >= 0 {
		room.AvailableBytes = min(room.AvailableBytes, v.FreeBytes)
	}
	switch room.UsedBytes = v.UsedBytes; {
	case v.QuotaBytes > 0:
		room.SizeBytes = v.QuotaBytes
	case s.Tenant && v.FreeBytes < 0:
		room.SizeBytes = unknown
	default:
		room.SizeBytes = room.UsedBytes + room.AvailableBytes
	}
	return room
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
