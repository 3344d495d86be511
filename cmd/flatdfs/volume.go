package main

import (
	"errors"
	"strconv"
	"strings"
	"time"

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

// volumeFlags adds the flags for a volume's settings. The function that it returns gives those that were set.
func volumeFlags(cmd *cobra.Command) func() ([]client.VolumeOption, error) {
	var quota byteSize
	cmd.Flags().Var(&quota, "quota", "most bytes in its files, not counting copies or holes; 0 is no limit")
	maxFiles := cmd.Flags().Int64("max-files", 0, "most files, directories and links in it; 0 is no limit")
	var trash days
	cmd.Flags().Var(&trash, "trash", "keep what is removed for this long, such as 7d; 0 empties and ends it")
	schedule := map[string]func(uint32) client.VolumeOption{
		"hourly": client.WithHourly, "daily": client.WithDaily, "weekly": client.WithWeekly,
	}
	counts := map[string]*uint32{}
	for period := range schedule {
		counts[period] = cmd.Flags().Uint32(period, 0, "take "+period+" snapshots, and keep `N`; 0 removes them")
	}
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
		if cmd.Flag("trash").Changed {
			options = append(options, client.WithTrash(time.Duration(trash)))
		}
		for period, option := range schedule {
			if cmd.Flag(period).Changed {
				options = append(options, option(*counts[period]))
			}
		}
		return options, nil
	}
}

// days is a duration that may also be given in days.
type days time.Duration

const day = 24 * time.Hour

func (*days) Type() string { return "duration" }

func (d *days) String() string {
	switch t := time.Duration(*d); {
	case t == 0:
		return "0"
	case t%day == 0:
		return strconv.FormatInt(int64(t/day), 10) + "d"
	default:
		return t.String()
	}
}

func (d *days) Set(text string) error {
	t, err := time.ParseDuration(text)
	if digits, inDays := strings.CutSuffix(text, "d"); inDays {
		var n uint64
		n, err = strconv.ParseUint(digits, 10, 16)
		t = time.Duration(n) * day
	}
	if err != nil || t < 0 {
		return errors.New("give a time such as 90m, 12h or 7d")
	}
	*d = days(t)
	return nil
}
