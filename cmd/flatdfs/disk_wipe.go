package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
	"github.com/flatdfs/flatdfs/pkg/flatlfs"
)

func newDiskWipe() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "wipe PATH",
		Short: "Make a device blank, destroying what it holds",
		Long: "Make a device blank, destroying what it holds. It is no secure erase. " +
			"It asks first, unless given --yes.",
		Example: "  flatdfs disk wipe /dev/xvdb",
		Args:    cobra.ExactArgs(1),
	}
	yes := cmd.Flags().BoolP("yes", "y", false, "do not ask")
	cmd.RunE = withDevice(func(cmd *cobra.Command, path string, dev flatlfs.Device) error {
		if !*yes {
			what := "is blank"
			if r, err := flatlfs.Inspect(dev); err == nil {
				what = fmt.Sprintf("is disk %v, with %s", r.ID, words.Count(r.Stats.Blocks, "block", "blocks"))
			} else if errors.Is(err, flatlfs.ErrForeign) {
				what = err.Error() + " so far"
			} else if !errors.Is(err, flatlfs.ErrBlank) {
				what = "cannot be opened: " + err.Error()
			}
			if !confirm(cmd, fmt.Sprintf("%s %s. Erase it for good?", words.Printable(path), what)) {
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
