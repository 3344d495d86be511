package main

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/pkg/flatlfs"
)

func newDisk() *cobra.Command {
	return parent("disk", "Work on a device that no chunkserver has open",
		newDiskInspect(), newDiskCheck(), newDiskFormat(), newDiskWipe(), newDiskShare())
}

// withDevice returns a command's RunE, which opens the device that the only argument names and passes it to run.
func withDevice(run func(*cobra.Command, string, flatlfs.Device) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		dev, err := flatlfs.OpenDevice(args[0], 0)
		if err != nil {
			return err
		}
		return errors.Join(run(cmd, args[0], dev), dev.Close())
	}
}
