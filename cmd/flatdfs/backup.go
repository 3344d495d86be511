package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
)

const maxKeptBackups = 10_000

func newBackup() *cobra.Command {
	var keep int
	cmd := &cobra.Command{
		Use:   "backup FILE|-",
		Short: "Save the namespace to a local file, while the cluster serves",
		Long: `Save the namespace as of one moment: names, attributes and the places of blocks.

It does NOT hold the contents of files. It protects against the loss of etcd, not
against the loss of the disks, and not against rm. For that, use get -r.`,
		Example: "  flatdfs backup namespace.backup",
		Args:    cobra.ExactArgs(1),
		PreRunE: func(_ *cobra.Command, args []string) error {
			if keep < 1 || keep > maxKeptBackups || keep > 1 && args[0] == "-" {
				return usagef("--keep must be between 1 and %d, and needs a FILE", maxKeptBackups)
			}
			return nil
		},
		RunE: withClient(func(cmd *cobra.Command, c *client.Client, args []string) error {
			if args[0] == "-" {
				return c.Backup(cmd.Context(), os.Stdout)
			}
			// An earlier backup of that name stays until the new one is whole and durable.
			dir, err := os.Open(filepath.Dir(args[0]))
			if err != nil {
				return err
			}
			defer dir.Close()
			f, err := os.CreateTemp(dir.Name(), ".flatdfs-backup-*")
			if err != nil {
				return err
			}
			defer os.Remove(f.Name())
			if err := cmp.Or(c.Backup(cmd.Context(), f), f.Sync(), f.Close()); err != nil {
				return err
			}
			if err := keepEarlier(args[0], keep); err != nil {
				return err
			}
			if err := os.Rename(f.Name(), args[0]); err != nil {
				return err
			}
			_ = dir.Sync() // not every system can
			return nil
		}),
	}
	cmd.Flags().IntVar(&keep, "keep", 1, "how many backups to keep: FILE is the newest, then FILE.1, FILE.2 and so on")
	return cmd
}

// keepEarlier gives each backup the next number, and so drops the oldest.
func keepEarlier(file string, keep int) error {
	for n := keep - 1; n > 0; n-- {
		from := file
		if n > 1 {
			from = fmt.Sprintf("%s.%d", file, n-1)
		}
		if err := os.Rename(from, fmt.Sprintf("%s.%d", file, n)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}
