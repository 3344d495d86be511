package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"text/tabwriter"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
	"github.com/flatdfs/flatdfs/internal/bench/rig"
	"github.com/flatdfs/flatdfs/internal/bench/storebench"
	"github.com/flatdfs/flatdfs/pkg/flatlfs"
	"github.com/flatdfs/flatdfs/pkg/wear"
)

const (
	// wearBatch is how many files are in flight for the figures "in batches".
	wearBatch       = 256
	maxMeasuredSize = 4 << 20
)

type wearReport struct {
	Size           byteSize  `json:"size"`
	BlockSize      byteSize  `json:"block_size"`
	DeviceSize     byteSize  `json:"device_size"`
	Endurance      byteSize  `json:"endurance_bytes"`
	FilesPerSecond float64   `json:"files_per_second"`
	Systems        []wearRow `json:"systems"`
}

type wearRow struct {
	System   string      `json:"system"`
	InFlight int         `json:"in_flight"`
	Model    wear.Bytes  `json:"model_bytes"`
	Measured *wear.Bytes `json:"measured_bytes,omitempty"`
	Usable   float64     `json:"usable_share"`
	Years    float64     `json:"lifetime_years"`

	measure func(context.Context, storebench.Wear) (wear.Bytes, error)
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
	measure, dir := f.Bool("measure", false, "also measure"), f.String("dir", ".", "`folder` for the loop device's file")
	asJSON := jsonFlag[wearReport](cmd)
	_ = cmd.MarkFlagRequired("size")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := r.model(); err != nil {
			return usageError{err}
		}
		if *measure {
			if err := r.measure(cmd.Context(), *dir); err != nil {
				return err
			}
		}
		for i := range r.Systems {
			row := &r.Systems[i]
			perFile := row.Model
			if row.Measured != nil {
				perFile = *row.Measured
			}
			row.Years = wear.Years(wear.Bytes(r.Endurance), max(perFile, 1), r.FilesPerSecond)
		}
		if asJSON.on {
			return asJSON.print(os.Stdout, r)
		}
		return r.print()
	}
	return cmd
}

func (r *wearReport) model() error {
	capacity, err := flatlfs.Capacity(int64(r.DeviceSize))
	switch {
	case err != nil:
		return fmt.Errorf("--device-size: %w", err)
	case r.BlockSize != 1024 && r.BlockSize != 2048 && r.BlockSize != 4096:
		return errors.New("--block-size must be 1KiB, 2KiB or 4KiB")
	case r.Size > 1<<50 || !(r.FilesPerSecond >= 1e-9 && r.FilesPerSecond <= 1e12):
		return errors.New("--size may be 1PiB at most, and --rate must be between 1e-9 and 1e12")
	}
	size, block, device := wear.Bytes(r.Size), wear.Bytes(r.BlockSize), wear.Bytes(r.DeviceSize)
	for _, inFlight := range []int{1, wearBatch} {
		for _, mode := range []wear.Mode{wear.NoJournal, wear.Ordered, wear.DataJournal} {
			format := wear.DefaultExt4Format(device, block)
			if mode == wear.NoJournal {
				format.Journal = 0
			}
			r.Systems = append(r.Systems, wearRow{
				System: "ext4, " + mode.String(), InFlight: inFlight, Model: wear.Ext4(mode, size, block), Usable: format.Usable(device),
				measure: func(ctx context.Context, w storebench.Wear) (wear.Bytes, error) {
					return w.Ext4(ctx, mode, block, inFlight)
				},
			})
		}
		r.Systems = append(r.Systems, wearRow{
			System: "FlatLFS", InFlight: inFlight, Model: wear.FlatLFS(size, inFlight), Usable: float64(capacity) / float64(device),
			measure: func(ctx context.Context, w storebench.Wear) (wear.Bytes, error) { return w.FlatLFS(ctx, inFlight) },
		})
	}
	return nil
}

func (r *wearReport) measure(ctx context.Context, dir string) (err error) {
	if r.Size > maxMeasuredSize {
		return usagef("--measure takes files of up to %s", words.Bytes(maxMeasuredSize))
	}
	loop, err := rig.OnLoop(ctx, dir, 2<<30, false)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, loop.Close()) }()
	w := storebench.Wear{Rig: loop, Size: int64(r.Size), Files: int(min(4096, 1<<30/max(r.Size, 1)))}
	for i := range r.Systems {
		measured, err := r.Systems[i].measure(ctx, w)
		if err != nil {
			return err
		}
		r.Systems[i].Measured = &measured
	}
	return nil
}

func (r *wearReport) print() error {
	fmt.Printf("Files of %s, %g a second, on a device of %s that can take %s of writes.\n\n",
		words.Bytes(int64(r.Size)), r.FilesPerSecond, words.Bytes(int64(r.DeviceSize)), humanize.Bytes(uint64(r.Endurance)))
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "SYSTEM\tIN FLIGHT\tMODEL\tMEASURED\tUSABLE\tLIFETIME")
	for _, row := range r.Systems {
		measured := "-"
		if row.Measured != nil {
			measured = fmt.Sprintf("%.1f KiB", float64(*row.Measured)/1024)
		} else if row.InFlight > 1 && row.System != "FlatLFS" {
			continue // the model of ext4 knows no batches
		}
		fmt.Fprintf(table, "%s\t%d\t%.1f KiB\t%s\t%.2f %%\t%s years\n",
			row.System, row.InFlight, float64(row.Model)/1024, measured, 100*row.Usable, humanize.CommafWithDigits(row.Years, 1))
	}
	return table.Flush()
}
