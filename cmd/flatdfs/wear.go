package main

import (
	"errors"
	"fmt"
	"os"
	"text/tabwriter"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
	"github.com/flatdfs/flatdfs/internal/bench/wearbench"
	"github.com/flatdfs/flatdfs/pkg/flatlfs"
	"github.com/flatdfs/flatdfs/pkg/wear"
)

type wearReport struct {
	Size           byteSize        `json:"size"`
	BlockSize      byteSize        `json:"block_size"`
	DeviceSize     byteSize        `json:"device_size"`
	Endurance      byteSize        `json:"endurance_bytes"`
	FilesPerSecond float64         `json:"files_per_second"`
	Systems        []wearbench.Row `json:"systems"`
}

func newWear() *cobra.Command {
	r := wearReport{BlockSize: 4096, DeviceSize: 1 << 40, Endurance: 600e12}
	cmd := &cobra.Command{
		Use:   "wear --size SIZE",
		Short: "Estimate the bytes written for each small file, and the life of flash",
		Long: `Estimate how many bytes a device is made to write for one durable file, by ext4 in
its three modes and by FlatLFS, and how long flash lasts at that rate. The
master's log is not counted, and neither is the drive's own amplification.

--measure also counts what real ext4 and FlatLFS write to a loop device over a
temporary file. It needs Linux and root.`,
		Example: "  flatdfs wear --size 200B --endurance 150TB --rate 500\n  sudo flatdfs wear --size 4KiB --measure",
		Args:    cobra.NoArgs,
	}
	f := cmd.Flags()
	f.Var(&r.Size, "size", "size of each file")
	f.Var(&r.BlockSize, "block-size", "ext4's block size: 1KiB, 2KiB or 4KiB")
	f.Var(&r.DeviceSize, "device-size", "size of the device, for the usable space")
	f.Var(&r.Endurance, "endurance", "bytes that the drive is rated to write in its life (TBW)")
	f.Float64Var(&r.FilesPerSecond, "rate", 100, "files written each second")
	measure := f.Bool("measure", false, "also measure")
	dir := f.String("dir", ".", "`folder` for the loop device's file")
	asJSON := jsonFlag[wearReport](cmd)
	_ = cmd.MarkFlagRequired("size")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		cfg, err := r.config()
		if err != nil {
			return usageError{err}
		}
		r.Systems = wearbench.Model(cfg)
		if *measure {
			if r.Size > wearbench.MaxMeasuredSize {
				return usagef("--measure takes files of up to %s", words.Bytes(wearbench.MaxMeasuredSize))
			}
			if err := wearbench.Measure(cmd.Context(), cfg, *dir, r.Systems); err != nil {
				return err
			}
		}
		if asJSON.on {
			return asJSON.print(os.Stdout, r)
		}
		return r.print()
	}
	return cmd
}

// config checks the flags, and turns them into the settings of the benchmark.
func (r *wearReport) config() (none wearbench.Config, err error) {
	capacity, err := flatlfs.Capacity(int64(r.DeviceSize))
	switch {
	case err != nil:
		return none, fmt.Errorf("--device-size: %w", err)
	case r.BlockSize != 1024 && r.BlockSize != 2048 && r.BlockSize != 4096:
		return none, errors.New("--block-size must be 1KiB, 2KiB or 4KiB")
	case r.Size > 1<<50 || !(r.FilesPerSecond >= 1e-9 && r.FilesPerSecond <= 1e12):
		return none, errors.New("--size may be 1PiB at most, and --rate must be between 1e-9 and 1e12")
	}
	return wearbench.Config{
		FileSize: wear.Bytes(r.Size), BlockSize: wear.Bytes(r.BlockSize),
		DeviceSize: wear.Bytes(r.DeviceSize), Capacity: wear.Bytes(capacity),
		Endurance: wear.Bytes(r.Endurance), FilesPerSecond: r.FilesPerSecond,
	}, nil
}

func (r *wearReport) print() error {
	fmt.Printf("Files of %s, %g a second, on a device of %s that can take %s of writes.\n\n",
		words.Bytes(int64(r.Size)), r.FilesPerSecond,
		words.Bytes(int64(r.DeviceSize)), humanize.Bytes(uint64(r.Endurance)))
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "SYSTEM\tIN FLIGHT\tMODEL\tMEASURED\tUSABLE\tLIFETIME")
	for _, row := range r.Systems {
		measured := "-"
		if row.Measured != nil {
			measured = fmt.Sprintf("%.1f KiB", float64(*row.Measured)/1024)
		} else if row.InFlight > 1 && row.System != "FlatLFS" {
			continue // the model of ext4 ignores batching, so this row would repeat an earlier one
		}
		fmt.Fprintf(table, "%s\t%d\t%.1f KiB\t%s\t%.2f %%\t%s years\n",
			row.System, row.InFlight, float64(row.Model)/1024, measured, 100*row.Usable,
			humanize.CommafWithDigits(row.Years, 1))
	}
	return table.Flush()
}
