package main

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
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
)

func newStatus() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show how the cluster is doing",
		Long: "Show how the cluster is doing, what is wrong and what to do. " +
			"The exit status is 0 only when it can take writes.",
		Example: "  flatdfs status",
		Args:    cobra.NoArgs,
	}
	asJSON := jsonFlag[*client.Status](cmd)
	all := cmd.Flags().Bool("all-disks", false, "list every disk, not only as many as fit on a screen")
	cmd.RunE = withClient(func(cmd *cobra.Command, c *client.Client, _ []string) error {
		s, err := c.Status(cmd.Context())
		if err != nil {
			return err
		}
		err = buffered(func(w *bufio.Writer) error {
			if asJSON.on {
				return asJSON.print(w, s)
			}
			printHealth(w, health.Diagnose(s))
			printSummary(w, s)
			return printDisks(w, s.Disks, *all)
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
	if s.PendingSets > 0 {
		fmt.Fprintf(w, "Repair:  %s to copy or move; %s copied so far\n",
			words.Count(s.PendingSets, "set", "sets"), words.Count(s.CopiedBlocks, "block", "blocks"))
	}
	fmt.Fprintf(w, "Space:   %s of %s used; names take %s of %s in etcd\n\n",
		words.Bytes(s.UsedBytes), words.Bytes(s.CapacityBytes),
		words.Bytes(s.EtcdUsedBytes), words.Bytes(s.EtcdLimitBytes))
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
