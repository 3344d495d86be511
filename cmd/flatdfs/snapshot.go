package main

import (
	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
)

func newSnapshot() *cobra.Command {
	cmd := parent("snapshot", "Keep a volume as it is at one instant, and go back to that",
		newSnapshotCreate(), newSnapshotLs(), newSnapshotDiff(), newSnapshotRestore(), newSnapshotRm())
	cmd.Long = `A snapshot is a volume as it was at one instant. It copies nothing and never changes. Read
it at VOLUME/.snapshots/NAME. Creating, restoring and removing one needs the role admin.
For a schedule, see: flatdfs volume set`
	return cmd
}

func onSnapshot(use, short, long string, do func(*cobra.Command, *client.Client, string, string) error) *cobra.Command {
	return &cobra.Command{
		Use: use + " VOLUME NAME", Short: short, Long: long, ValidArgsFunction: remoteAt(0), Args: cobra.ExactArgs(2),
		RunE: withClient(func(cmd *cobra.Command, c *client.Client, args []string) error {
			return do(cmd, c, args[0], args[1])
		}),
	}
}

func newSnapshotCreate() *cobra.Command {
	var recursive bool
	cmd := onSnapshot("create [-r]", "Take a snapshot of a volume",
		"Take a snapshot of a volume, with all that mounts have accepted. Without -r, the volumes inside appear empty.",
		func(cmd *cobra.Command, c *client.Client, volume, name string) error {
			if recursive {
				return c.CreateSnapshotAll(cmd.Context(), volume, name)
			}
			return c.CreateSnapshot(cmd.Context(), volume, name)
		})
	cmd.Example = "  flatdfs snapshot create /teams/vision monday"
	cmd.Flags().BoolVarP(&recursive, "recursive", "r", false, "take in the volumes inside it, at the same instant")
	addLetter(cmd, "R", &recursive)
	return cmd
}

func newSnapshotRm() *cobra.Command {
	cmd := onSnapshot("rm", "Remove a snapshot", "Remove a snapshot. Its space comes back in the background.",
		func(cmd *cobra.Command, c *client.Client, volume, name string) error {
			return c.RemoveSnapshot(cmd.Context(), volume, name)
		})
	cmd.Example = "  flatdfs snapshot rm /teams/vision monday"
	return cmd
}

func newSnapshotRestore() *cobra.Command {
	cmd := onSnapshot("restore", "Roll a volume back to a snapshot",
		`Roll a volume back to a snapshot. All that has changed since is lost, unless you first take
another: every snapshot stays. Mounts may stay attached, and calls on the volume wait
meanwhile. Once begun, it goes on even if this command is interrupted.`,
		func(cmd *cobra.Command, c *client.Client, volume, name string) error {
			return c.RestoreSnapshot(cmd.Context(), volume, name)
		})
	cmd.Example = "  flatdfs snapshot restore /teams/vision monday"
	return cmd
}
