package main

import (
	"cmp"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
)

func newBackup() *cobra.Command {
	return &cobra.Command{
		Use:   "backup FILE|-",
		Short: "Save the namespace to a local file, while the cluster serves",
		Long: `Save the namespace as of one moment: names, attributes and the places of blocks.

It does NOT hold the contents of files. It protects against the loss of etcd, not
against the loss of the disks, and not against rm. For that, use get -r.`,
		Example: "  flatdfs backup namespace.backup",
		Args:    cobra.ExactArgs(1),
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
			if err := os.Rename(f.Name(), args[0]); err != nil {
				return err
			}
			_ = dir.Sync() // not every system can
			return nil
		}),
	}
}
