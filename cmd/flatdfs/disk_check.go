package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/pkg/flatlfs"
)

func newDiskCheck() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check PATH",
		Short: "Read and check every block of a disk, without writing to it",
		Long: "Read and check every block of a disk, without writing to it. " +
			"The exit status is 1 if anything is lost.",
		Example: "  flatdfs disk check /dev/xvdb",
		Args:    cobra.ExactArgs(1),
	}
	asJSON := jsonFlag[diskJSON](cmd)
	cmd.RunE = withDevice(func(cmd *cobra.Command, path string, dev flatlfs.Device) error {
		report, stop := showBlocks(cmd.Context())
		r, err := flatlfs.Check(cmd.Context(), dev, report)
		if stop(); err != nil {
			return flatlfs.Explain(path, err)
		}
		if err := printDisk(r, asJSON); err != nil {
			return err
		}
		if len(r.Damaged) > 0 || r.Recovery.LostPages > 0 || r.Recovery.LostLog {
			return fmt.Errorf("%s has lost data; other disks may hold copies of it", path)
		}
		if !asJSON.on {
			_, err = fmt.Println("Check:    every block is intact")
		}
		return err
	})
	return cmd
}
