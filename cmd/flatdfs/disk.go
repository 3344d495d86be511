package main

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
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
					err = fmt.Errorf("is already disk %v, with %s, and was %w", r.ID, words.Count(r.Stats.Blocks, "block", "blocks"), flatlfs.ErrForeign)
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
			_, err = fmt.Printf("%s is now disk %v, with room for %s.\n", shown(path), d.ID(), words.Bytes(d.Stats().CapacityBytes))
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

// answers is shared, since a reader takes in more than the line that it returns.
var answers = bufio.NewReader(os.Stdin)

func confirm(cmd *cobra.Command, question string) bool {
	fmt.Fprintf(os.Stderr, "%s [yes/no] ", question)
	answer := make(chan string, 1)
	go func() {
		line, _ := answers.ReadString('\n')
		answer <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case a := <-answer:
		return a == "yes" || a == "y"
	case <-cmd.Context().Done():
		return false
	}
}
