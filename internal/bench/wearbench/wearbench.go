// Package wearbench compares how many bytes ext4 and FlatLFS write to a device for each small file: as pkg/wear
// predicts it, and as counted on a loop device.
package wearbench

import (
	"context"
	"errors"

	"github.com/flatdfs/flatdfs/internal/bench/rig"
	"github.com/flatdfs/flatdfs/pkg/wear"
)

const (
	// MaxMeasuredSize is the largest file size that Measure is meant for.
	MaxMeasuredSize = 4 << 20
	// batchInFlight is how many files are written at once in the rows that show the effect of batching.
	batchInFlight = 256
)

// Config describes the files and the device.
type Config struct {
	FileSize wear.Bytes
	// BlockSize is ext4's block size.
	BlockSize  wear.Bytes
	DeviceSize wear.Bytes
	// Capacity is the room that FlatLFS has for blocks on a device of that size.
	Capacity wear.Bytes
	// Endurance is how much the drive is rated to write in its life.
	Endurance      wear.Bytes
	FilesPerSecond float64
}

// Row holds the figures of one system, with InFlight files written at once. Bytes are for each file.
type Row struct {
	System   string      `json:"system"`
	InFlight int         `json:"in_flight"`
	Model    wear.Bytes  `json:"model_bytes"`
	Measured *wear.Bytes `json:"measured_bytes,omitempty"`
	Usable   float64     `json:"usable_share"`
	// Years is the life of the drive, going by Measured if that is set and by Model otherwise.
	Years float64 `json:"lifetime_years"`

	measure func(context.Context, meter) (wear.Bytes, error)
}

// Model predicts the figures of ext4 in each of its modes, and of FlatLFS. It does no I/O.
func Model(cfg Config) (rows []Row) {
	for _, inFlight := range []int{1, batchInFlight} {
		for _, mode := range []wear.Mode{wear.NoJournal, wear.Ordered, wear.DataJournal} {
			format := wear.DefaultExt4Format(cfg.DeviceSize, cfg.BlockSize)
			if mode == wear.NoJournal {
				format.Journal = 0
			}
			rows = append(rows, Row{
				System: "ext4, " + mode.String(), InFlight: inFlight,
				Model: wear.Ext4(mode, cfg.FileSize, cfg.BlockSize), Usable: format.Usable(cfg.DeviceSize),
				measure: func(ctx context.Context, m meter) (wear.Bytes, error) {
					return m.ext4(ctx, mode, cfg.BlockSize, inFlight)
				},
			})
		}
		rows = append(rows, Row{
			System: "FlatLFS", InFlight: inFlight,
			Model: wear.FlatLFS(cfg.FileSize, inFlight), Usable: float64(cfg.Capacity) / float64(cfg.DeviceSize),
			measure: func(ctx context.Context, m meter) (wear.Bytes, error) { return m.flatLFS(ctx, inFlight) },
		})
	}
	for i := range rows {
		rows[i].Years = cfg.years(rows[i].Model)
	}
	return rows
}

// Measure adds real figures to the rows that Model returned. It runs each system on a loop device over a temporary
// file in dir, so it needs Linux and root.
func Measure(ctx context.Context, cfg Config, dir string, rows []Row) (err error) {
	loop, err := rig.OnLoop(ctx, dir, 2<<30, false)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, loop.Close()) }()
	m := meter{rig: loop, fileSize: int64(cfg.FileSize), files: int(min(4096, 1<<30/max(cfg.FileSize, 1)))}
	for i := range rows {
		measured, err := rows[i].measure(ctx, m)
		if err != nil {
			return err
		}
		rows[i].Measured, rows[i].Years = &measured, cfg.years(measured)
	}
	return nil
}

func (cfg Config) years(perFile wear.Bytes) float64 {
	return wear.Years(cfg.Endurance, max(perFile, 1), cfg.FilesPerSecond)
}
