package main

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"slices"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/health"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
)

const (
	// statusTimeout is how long status waits for a leader. It is longer than an election takes.
	statusTimeout = 6 * time.Second
	// screenDisks is how many lines of disks fit on one screen, together with the rest of the status.
	screenDisks = 8
	// This many volumes and mounts are listed.
	screenVolumes, screenMounts = 5, 5
)

// statusJSON adds path_base64 to the volumes of a status.
type statusJSON struct {
	*client.Status
	Volumes []volumeJSON `json:"volumes"`
}

func newStatus() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show how the cluster is doing",
		Long: "Show how the cluster is doing, what is wrong and what to do. " +
			"The exit status is 0 only when it can take writes.",
		Example: "  flatdfs status",
		Args:    cobra.NoArgs,
	}
	asJSON := jsonFlag[statusJSON](cmd)
	all := cmd.Flags().Bool("all-disks", false, "list every disk, not only as many as fit on a screen")
	cmd.RunE = withClient(func(cmd *cobra.Command, c *client.Client, _ []string) error {
		s, err := c.Status(cmd.Context())
		if err != nil {
			return err
		}
		err = buffered(func(w *bufio.Writer) error {
			if asJSON.on {
				return asJSON.print(w, statusJSON{s, describeVolumes(s.Volumes)})
			}
			printHealth(w, health.Diagnose(s))
			if s.Tenant {
				printTenantSummary(w, s)
			} else {
				printSummary(w, s)
				if err := printDisks(w, s.Disks, *all); err != nil {
					return err
				}
			}
			return cmp.Or(printFullestVolumes(w, s), printMounts(w, s))
		})
		if err == nil && !s.Writable {
			return fmt.Errorf("the cluster takes no writes: %s", s.Problem)
		}
		return err
	}, client.WithPatience(statusTimeout))
	return cmd
}

func printHealth(w io.Writer, r health.Report) {
	fmt.Fprintf(w, "%s\n", r.Verdict)
	for _, f := range r.Findings {
		fmt.Fprintf(w, "  - %s\n    %s\n", f.Problem, f.Remedy)
	}
}

func printSummary(w io.Writer, s *client.Status) {
	fmt.Fprintf(w, "\nCluster: %s, led by %s, with %s\n",
		s.Cluster, words.Printable(s.Leader), words.Count(int64(len(s.Standbys)), "standby", "standbys"))
	switch {
	case !s.Writable:
		fmt.Fprintln(w, "Writes:  refused")
	case s.WriteCopies < s.Replicas:
		fmt.Fprintf(w, "Writes:  degraded, with %d of %d copies\n", s.WriteCopies, s.Replicas)
	default:
		fmt.Fprintf(w, "Writes:  ok, with %s\n", words.Count(int64(s.Replicas), "copy", "copies"))
	}
	fmt.Fprintf(w, "Files:   %s of %s in %s, %s, %s\n",
		words.Count(s.Files, "file", "files"), words.Bytes(s.FileBytes), words.Count(s.Blocks, "block", "blocks"),
		words.Count(s.Directories, "directory", "directories"), words.Count(s.Symlinks, "link", "links"))
	if s.Snapshots+s.TrashBytes > 0 {
		fmt.Fprintf(w, "Kept:    %s by %s, and %s in the trash\n",
			words.Bytes(s.SnapshotBytes), words.Count(s.Snapshots, "snapshot", "snapshots"), words.Bytes(s.TrashBytes))
	}
	if s.PendingSets > 0 {
		fmt.Fprintf(w, "Repair:  %s to copy or move; %s copied so far\n",
			words.Count(s.PendingSets, "set", "sets"), words.Count(s.CopiedBlocks, "block", "blocks"))
	}
	fmt.Fprintf(w, "Space:   %s of %s used; names take %s of %s in etcd\n\n",
		words.Bytes(s.UsedBytes), words.Bytes(s.CapacityBytes),
		words.Bytes(s.EtcdUsedBytes), words.Bytes(s.EtcdLimitBytes))
}

func printTenantSummary(w io.Writer, s *client.Status) {
	writes := "refused"
	if s.Writable {
		writes = "ok"
	}
	fmt.Fprintf(w, "\nCluster: %s, of which these credentials see one directory\nWrites:  %s\n", s.Cluster, writes)
	fmt.Fprintf(w, "Files:   %s of %s, %s, %s\n", words.Count(s.Files, "file", "files"), words.Bytes(s.FileBytes),
		words.Count(s.Directories, "directory", "directories"), words.Count(s.Symlinks, "link", "links"))
}

// printFullestVolumes prints nothing if the only volume is a root without a quota.
func printFullestVolumes(w io.Writer, s *client.Status) error {
	if len(s.Volumes) < 2 && !slices.ContainsFunc(s.Volumes, health.HasQuota) {
		return nil
	}
	listed := health.FullestFirst(s.Volumes, screenVolumes)
	fmt.Fprintln(w)
	err := printVolumes(w, listed, new(sizeUnit))
	if rest := s.VolumeCount - int64(len(listed)); rest > 0 {
		fmt.Fprintf(w, "... and %d more, none nearer to a quota; flatdfs volume ls lists them\n", rest)
	}
	return err
}

func printMounts(w io.Writer, s *client.Status) error {
	if len(s.Mounts) == 0 {
		return nil
	}
	listed := s.Mounts[:min(len(s.Mounts), screenMounts)]
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "\nMOUNT\tROOT\tLEASES\tLOCKED FILES\tSTATE")
	for _, m := range listed {
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\n", words.Printable(m.Host+":"+m.Folder), words.Printable(m.Root),
			humanize.Comma(m.ReadLeases+m.WriteLeases), humanize.Comma(m.LockedFiles), health.Mount(m))
	}
	if rest := s.MountCount - int64(len(listed)); rest > 0 {
		fmt.Fprintf(table, "... and %d more; --json lists them\n", rest)
	}
	return table.Flush()
}

func printDisks(w io.Writer, disks []client.DiskStatus, all bool) error {
	listed := disks
	if !all && len(disks) > screenDisks {
		listed = health.WorstFirst(disks)[:screenDisks-1]
	}
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "DISK\tSERVER\tZONE\tUSED\tFREEING\tSIZE\tBLOCKS\tSTATE")
	for _, d := range listed {
		_, state := health.Disk(d)
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%s\t%s\t%s\n",
			d.ID, words.Printable(d.Server), words.Printable(cmp.Or(d.Zone, "-")),
			words.Bytes(d.UsedBytes), words.Bytes(d.ReclaimableBytes), words.Bytes(d.CapacityBytes),
			humanize.Comma(d.Blocks), state)
	}
	if rest := len(disks) - len(listed); rest > 0 {
		fmt.Fprintf(table, "... and %d more, none in a worse state; --all-disks lists them\n", rest)
	}
	return table.Flush()
}
