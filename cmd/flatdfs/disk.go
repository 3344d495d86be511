package main

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/pkg/flatlfs"
)

func newDisk() *cobra.Command {
	return parent("disk", "Work on a device that no chunkserver has open", newDiskInspect(), newDiskCheck(), newDiskFormat(), newDiskWipe(), newDiskShare())
}

// withDevice runs a command on its one argument.
func withDevice(run func(*cobra.Command, string, flatlfs.Device) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		dev, err := flatlfs.OpenDevice(args[0], 0)
		if err != nil {
			return err
		}
		return errors.Join(run(cmd, args[0], dev), dev.Close())
	}
}

func newDiskFormat() *cobra.Command {
	var size byteSize
	cmd := &cobra.Command{
		Use:     "format PATH",
		Short:   "Format a blank device, as a chunkserver does by itself",
		Example: "  flatdfs disk format /dev/xvdb\n  flatdfs disk format disk.img --size 16GiB",
		Args:    cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			path := args[0]
			dev, err := flatlfs.OpenDevice(path, int64(size))
			if err != nil {
				return explainDevice(err)
			}
			if r, err := flatlfs.Inspect(dev); !errors.Is(err, flatlfs.ErrBlank) {
				if _ = dev.Close(); err == nil {
					err = fmt.Errorf("is already disk %v, with %s, and was %w", r.ID, count(r.Stats.Blocks, "block", "blocks"), flatlfs.ErrForeign)
				}
				return flatlfs.Explain(path, err)
			}
			d, err := flatlfs.Open(dev)
			if err != nil {
				return flatlfs.Explain(path, err)
			}
			if err := d.Close(); err != nil {
				return err
			}
			_, err = fmt.Printf("%s is now disk %v, with room for %s.\n", shown(path), d.ID(), formatBytes(d.Stats().CapacityBytes))
			return err
		},
	}
	cmd.Flags().Var(&size, "size", "create a missing PATH as a sparse file of this size")
	return cmd
}

func newDiskWipe() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "wipe PATH",
		Short:   "Make a device blank, destroying what it holds",
		Long:    "Make a device blank, destroying what it holds. It is no secure erase. It asks first, unless given --yes.",
		Example: "  flatdfs disk wipe /dev/xvdb",
		Args:    cobra.ExactArgs(1),
	}
	yes := cmd.Flags().BoolP("yes", "y", false, "do not ask")
	cmd.RunE = withDevice(func(cmd *cobra.Command, path string, dev flatlfs.Device) error {
		if !*yes {
			what := "is blank"
			if r, err := flatlfs.Inspect(dev); err == nil {
				what = fmt.Sprintf("is disk %v, with %s", r.ID, count(r.Stats.Blocks, "block", "blocks"))
			} else if !errors.Is(err, flatlfs.ErrBlank) {
				what, _, _ = strings.Cut(err.Error(), " and was left untouched")
			}
			if !confirm(cmd, fmt.Sprintf("%s %s. Erase it for good?", printable(path), what)) {
				return fmt.Errorf("%s was left untouched; answer yes, or add --yes", path)
			}
		}
		if err := flatlfs.Wipe(dev); err != nil {
			return fmt.Errorf("wipe %s: %w", path, err)
		}
		_, err := fmt.Printf("%s is blank.\n", shown(path))
		return err
	})
	return cmd
}

func confirm(cmd *cobra.Command, question string) bool {
	fmt.Fprintf(os.Stderr, "%s [yes/no] ", question)
	answer := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(os.Stdin).ReadString('\n')
		answer <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case a := <-answer:
		return a == "yes" || a == "y"
	case <-cmd.Context().Done():
		return false
	}
}

func newDiskInspect() *cobra.Command {
	cmd := &cobra.Command{Use: "inspect PATH", Short: "Describe a disk, without writing to it", Example: "  flatdfs disk inspect /dev/xvdb", Args: cobra.ExactArgs(1)}
	asJSON := jsonFlag(cmd)
	cmd.RunE = withDevice(func(_ *cobra.Command, path string, dev flatlfs.Device) error {
		r, err := flatlfs.Inspect(dev)
		if err != nil {
			return flatlfs.Explain(path, err)
		}
		return printDisk(r, *asJSON)
	})
	return cmd
}

func newDiskCheck() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "check PATH",
		Short:   "Read and check every block of a disk, without writing to it",
		Long:    "Read and check every block of a disk, without writing to it. The exit status is 1 if anything is lost.",
		Example: "  flatdfs disk check /dev/xvdb",
		Args:    cobra.ExactArgs(1),
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = withDevice(func(cmd *cobra.Command, path string, dev flatlfs.Device) error {
		var done, total atomic.Int64
		bar := progress{sample: func() (int64, int64, string) { return done.Load(), total.Load(), count(done.Load(), "block", "blocks") }}
		stop := bar.show(cmd.Context(), nil)
		r, err := flatlfs.Check(cmd.Context(), dev, func(n, of int64) { done.Store(n); total.Store(of) })
		if stop(); err != nil {
			return flatlfs.Explain(path, err)
		}
		if err := printDisk(r, *asJSON); err != nil {
			return err
		}
		if len(r.Damaged) > 0 || r.Recovery.LostPages > 0 || r.Recovery.LostLog {
			return fmt.Errorf("%s has lost data; other disks may hold copies of it", path)
		}
		if !*asJSON {
			_, err = fmt.Println("Check:    every block is intact")
		}
		return err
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
	Damaged       []string  `json:"damaged_blocks,omitempty"`
}

func printDisk(r flatlfs.Report, asJSON bool) error {
	d := diskJSON{
		ID: r.ID.String(), FormatVersion: r.FormatVersion, Formatted: r.Formatted.UTC(), Changed: r.Changed.UTC(), ClosedCleanly: r.ClosedCleanly,
		DeviceBytes: r.DeviceBytes, CapacityBytes: r.Stats.CapacityBytes, UsedBytes: r.Stats.UsedBytes, Blocks: r.Stats.Blocks,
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
		if asJSON {
			return printJSON(w, d)
		}
		fmt.Fprintf(w, "Disk:     %s\nCluster:  %s\nFormat:   version %d, made %s\nChanged:  %s\n",
			d.ID, owner, d.FormatVersion, r.Formatted.Format(time.DateTime), r.Changed.Format(time.DateTime))
		fmt.Fprintf(w, "Space:    %s of %s used, on a device of %s\nBlocks:   %s\n",
			formatBytes(d.UsedBytes), formatBytes(d.CapacityBytes), formatBytes(d.DeviceBytes), humanize.Comma(d.Blocks))
		if !d.ClosedCleanly {
			fmt.Fprintln(w, "Log:      not closed cleanly; the next start replays it")
		}
		if d.MendablePages > 0 {
			fmt.Fprintf(w, "Mendable: %s of metadata; the next start rewrites them from their twins\n", count(int64(d.MendablePages), "page", "pages"))
		}
		if d.LostPages > 0 {
			fmt.Fprintf(w, "Lost:     %s of metadata, in both copies\n", count(int64(d.LostPages), "page", "pages"))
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
