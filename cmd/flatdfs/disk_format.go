package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
	"github.com/flatdfs/flatdfs/pkg/flatlfs"
)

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
					err = fmt.Errorf("is already disk %v, with %s, and was %w",
						r.ID, words.Count(r.Stats.Blocks, "block", "blocks"), flatlfs.ErrForeign)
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
			_, err = fmt.Printf("%s is now disk %v, with room for %s.\n",
				shown(path), d.ID(), words.Bytes(d.Stats().CapacityBytes))
			return err
		},
	}
	cmd.Flags().Var(&size, "size", "create a missing PATH as a sparse file of this size")
	return cmd
}
