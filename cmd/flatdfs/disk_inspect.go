package main

import (
	"bufio"
	"fmt"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
	"github.com/flatdfs/flatdfs/pkg/flatlfs"
)

func newDiskInspect() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "inspect PATH",
		Short:   "Describe a disk, without writing to it",
		Example: "  flatdfs disk inspect /dev/xvdb",
		Args:    cobra.ExactArgs(1),
	}
	asJSON := jsonFlag[diskJSON](cmd)
	cmd.RunE = withDevice(func(_ *cobra.Command, path string, dev flatlfs.Device) error {
		r, err := flatlfs.Inspect(dev)
		if err != nil {
			return flatlfs.Explain(path, err)
		}
		return printDisk(r, asJSON)
	})
	return cmd
}

type diskJSON struct {
	ID            string    `json:"id"`
	Cluster       string    `json:"cluster,omitempty"`
	FormatVersion int       `json:"format_version"`
	Formatted     time.Time `json:"formatted"`
	Changed       time.Time `json:"changed"`
	ClosedCleanly bool      `json:"closed_cleanly"`
	DeviceBytes   int64     `json:"device_bytes"`
	CapacityBytes int64     `json:"capacity_bytes"`
	UsedBytes     int64     `json:"used_bytes"`
	Blocks        int64     `json:"blocks"`
	MendablePages int       `json:"mendable_pages"`
	LostPages     int       `json:"lost_pages"`
	LostLog       bool      `json:"lost_log"`
	Damaged       []string  `json:"damaged_block_ids,omitempty"`
}

func printDisk(r flatlfs.Report, asJSON *jsonOutput[diskJSON]) error {
	d := diskJSON{
		ID: r.ID.String(), FormatVersion: r.FormatVersion,
		Formatted: r.Formatted.UTC(), Changed: r.Changed.UTC(), ClosedCleanly: r.ClosedCleanly,
		DeviceBytes:   r.DeviceBytes,
		CapacityBytes: r.Stats.CapacityBytes, UsedBytes: r.Stats.UsedBytes, Blocks: r.Stats.Blocks,
		MendablePages: r.Recovery.MendedPages, LostPages: r.Recovery.LostPages, LostLog: r.Recovery.LostLog,
	}
	owner := "none yet"
	if r.Cluster != 0 {
		d.Cluster, owner = r.Cluster.String(), r.Cluster.String()
	}
	for _, id := range r.Damaged {
		d.Damaged = append(d.Damaged, fmt.Sprint(id))
	}
	return buffered(func(w *bufio.Writer) error {
		if asJSON.on {
			return asJSON.print(w, d)
		}
		fmt.Fprintf(w, "Disk:     %s\nCluster:  %s\nFormat:   version %d, made %s\nChanged:  %s\n",
			d.ID, owner, d.FormatVersion, r.Formatted.Format(time.DateTime), r.Changed.Format(time.DateTime))
		fmt.Fprintf(w, "Space:    %s of %s used, on a device of %s\nBlocks:   %s\n",
			words.Bytes(d.UsedBytes), words.Bytes(d.CapacityBytes), words.Bytes(d.DeviceBytes),
			humanize.Comma(d.Blocks))
		if !d.ClosedCleanly {
			fmt.Fprintln(w, "Log:      not closed cleanly; the next start replays it")
		}
		if d.MendablePages > 0 {
			fmt.Fprintf(w, "Mendable: %s of metadata; the next start rewrites them from their twins\n",
				words.Count(int64(d.MendablePages), "page", "pages"))
		}
		if d.LostPages > 0 {
			fmt.Fprintf(w, "Lost:     %s of metadata, in both copies\n",
				words.Count(int64(d.LostPages), "page", "pages"))
		}
		if d.LostLog {
			fmt.Fprintln(w, "Lost:     the log, with the changes of the last seconds")
		}
		for _, id := range d.Damaged {
			fmt.Fprintln(w, "Damaged:  block", id)
		}
		return nil
	})
}
