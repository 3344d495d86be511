package main

import (
	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
)

func newVolume() *cobra.Command {
	cmd := parent("volume", "Manage volumes, which know their usage and may have quotas",
		newVolumeCreate(), newVolumeSet(), newVolumeLs(), newVolumeRm())
	cmd.Long = `A volume is a directory that knows its usage at all times, and may have quotas on bytes
and on files. No hard link or rename crosses its edge; mv clones instead. The root is a
volume, and volumes may nest. Changing them needs the role admin.`
	return cmd
}

// quotaFlags adds the flags for a volume's settings. The function that it returns gives those that were set.
func quotaFlags(cmd *cobra.Command) func() ([]client.VolumeOption, error) {
	var quota byteSize
	cmd.Flags().Var(&quota, "quota", "most bytes in its files, not counting copies or holes; 0 is no limit")
	maxFiles := cmd.Flags().Int64("max-files", 0, "most files, directories and links in it; 0 is no limit")
	return func() (options []client.VolumeOption, _ error) {
		if *maxFiles < 0 {
			return nil, usagef("--max-files cannot be negative; use 0 for no limit")
		}
		if cmd.Flag("quota").Changed {
			options = append(options, client.WithQuota(int64(quota)))
		}
		if cmd.Flag("max-files").Changed {
			options = append(options, client.WithMaxFiles(*maxFiles))
		}
		return options, nil
	}
}
