package main

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
)

// statusPatience outlasts an election.
const statusPatience = 6 * time.Second

func newStatus() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "status",
		Short:   "Show how the cluster is doing",
		Long:    "Show how the cluster is doing. The exit status is 0 only when it can take writes.",
		Example: "  flatdfs status",
		Args:    cobra.NoArgs,
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = withClient(func(cmd *cobra.Command, c *client.Client, _ []string) error {
		s, err := c.Status(cmd.Context())
		if err != nil {
			return err
		}
		err = buffered(func(w *bufio.Writer) error {
			if *asJSON {
				return printJSON(w, s)
			}
			return printStatus(w, s)
		})
		if err == nil && !s.Writable {
			return fmt.Errorf("the cluster takes no writes: %s", s.Problem)
		}
		return err
	}, client.WithPatience(statusPatience))
	return cmd
}

func printStatus(w io.Writer, s *client.Status) error {
	fmt.Fprintf(w, "Cluster: %s, led by %s\n", s.Cluster, printable(s.Leader))
	switch {
	case !s.Writable:
		fmt.Fprintln(w, "Writes:  refused")
	case s.WriteCopies < s.Replicas:
		fmt.Fprintf(w, "Writes:  degraded, with %d of %d copies, because too few chunkservers are up\n", s.WriteCopies, s.Replicas)
	default:
		fmt.Fprintf(w, "Writes:  ok, with %s\n", count(int64(s.Replicas), "copy", "copies"))
	}
	fmt.Fprintf(w, "Files:   %s of %s, %s, %s\n", count(s.Files, "file", "files"), formatBytes(s.FileBytes),
		count(s.Directories, "directory", "directories"), count(s.Symlinks, "link", "links"))
	if s.UnderReplicatedBlocks > 0 {
		fmt.Fprintf(w, "Blocks:  %s; %s lack a copy, and %s of those cannot be read\n",
			humanize.Comma(s.Blocks), humanize.Comma(s.UnderReplicatedBlocks), humanize.Comma(s.UnavailableBlocks))
	} else {
		fmt.Fprintf(w, "Blocks:  %s, with all their copies\n", humanize.Comma(s.Blocks))
	}
	if s.LostBlocks > 0 {
		fmt.Fprintf(w, "Lost:    %s with no good copy; to name the files, run: flatdfs fsck\n", count(s.LostBlocks, "block", "blocks"))
	}
	if s.PendingSets > 0 {
		fmt.Fprintf(w, "Repair:  %s to copy or move; %s copied so far\n", count(s.PendingSets, "set", "sets"), count(s.CopiedBlocks, "block", "blocks"))
	}
	if s.CredentialsExpireSoon {
		fmt.Fprintf(w, "Expiry:  the servers' credentials end on %s; renew them with: flatdfs certs\n", s.CredentialsExpire.Format(time.DateOnly))
	}
	fmt.Fprintf(w, "Space:   %s of %s used; etcd has used %s of %s\n\n",
		formatBytes(s.UsedBytes), formatBytes(s.CapacityBytes), formatBytes(s.EtcdUsedBytes), formatBytes(s.EtcdQuotaBytes))

	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "DISK\tSERVER\tZONE\tUSED\tFREEING\tSIZE\tBLOCKS\tSTATE")
	for _, d := range s.Disks {
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%s\t%s\t%s\n", d.ID, printable(d.Server), printable(cmp.Or(d.Zone, "-")),
			formatBytes(d.UsedBytes), formatBytes(d.ReclaimableBytes), formatBytes(d.CapacityBytes), humanize.Comma(d.Blocks), diskState(d))
	}
	return table.Flush()
}

func diskState(d client.DiskStatus) string {
	states := []string{"up"}
	if !d.Up {
		states[0] = "down"
	} else if d.Failure != "" {
		states[0] = printable(d.Failure)
	}
	if d.Draining && d.NeededBlocks == 0 {
		states = append(states, "drained, safe to remove")
	} else if d.Draining {
		states = append(states, "draining, "+count(d.NeededBlocks, "block", "blocks")+" left")
	}
	if d.Up && d.DamagedBlocks > 0 {
		states = append(states, count(d.DamagedBlocks, "damaged block", "damaged blocks"))
	}
	if d.Up && d.UnaccountedBlocks > 0 {
		states = append(states, count(d.UnaccountedBlocks, "unaccounted block", "unaccounted blocks"))
	}
	return strings.Join(states, ", ")
}
