package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/master"
)

func newRestore() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore --etcd ADDRS FILE",
		Short: "Write a backup of the namespace into an empty etcd",
		Long: `Write a backup of the namespace into an empty etcd, with the masters stopped.

Files come back as they were at the backup, if their blocks are still on the disks.
Files that were removed or changed since are lost once their space has been freed;
fsck names them. Files made since have no name; their blocks are kept and counted.`,
		Example: "  flatdfs restore --etcd 127.0.0.1:2379 namespace.backup",
		Args:    cobra.ExactArgs(1),
	}
	etcd := etcdFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var cfg master.Config
		if err := etcd(&cfg); err != nil {
			return err
		}
		f, err := os.Open(args[0])
		if err != nil {
			return err
		}
		defer f.Close()
		if err := master.Restore(cmd.Context(), cfg, f); err != nil {
			return fmt.Errorf("restore %s: %w", args[0], err)
		}
		_, err = fmt.Println("The namespace is restored. Start the masters, and then run: flatdfs fsck")
		return err
	}
	return cmd
}
