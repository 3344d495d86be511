package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/flush"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/partial"
	"github.com/flatdfs/flatdfs/pkg/wire"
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
				return cmp.Or(c.Backup(cmd.Context(), os.Stdout), flush.Stream(os.Stdout))
			}
			return saveBackup(cmd.Context(), c, args[0], keep)
		}),
	}
	cmd.Flags().IntVar(&keep, "keep", 1, "how many backups to keep: FILE is the newest, then FILE.1, FILE.2 and so on")
	return cmd
}

// saveBackup writes a backup to file. It touches earlier backups only once the new one is complete and durable.
func saveBackup(ctx context.Context, c *client.Client, file string, keep int) error {
	if info, err := os.Lstat(file); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file; name one, or use - for standard output", file)
	}
	dir, err := os.Open(filepath.Dir(file))
	if err != nil {
		return err
	}
	defer dir.Close()
	if root, err := os.OpenRoot(dir.Name()); err == nil {
		partial.RemoveFor(root, filepath.Base(file))
		_ = root.Close()
	}
	temporary := filepath.Join(dir.Name(), partial.Name(filepath.Base(file)))
	f, err := os.OpenFile(temporary, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	if err := cmp.Or(c.Backup(ctx, f), f.Sync(), f.Close()); err != nil {
		return err
	}
	// Masters that lose etcd's data start a new, empty cluster. Scheduled backups of that cluster must not rotate away
	// the old cluster's backups, just when those are needed.
	if was, is := clusterOfBackup(file), clusterOfBackup(f.Name()); was != "" && was != is {
		return fmt.Errorf("%s is a backup of cluster %s and was left untouched, since this is cluster %s; "+
			"if etcd was lost, restore that backup, and otherwise move it away", file, was, is)
	}
	if err := keepEarlier(file, keep); err != nil {
		return err
	}
	if err := os.Rename(f.Name(), file); err != nil {
		return err
	}
	if err := flush.Dir(dir); err != nil {
		return fmt.Errorf("%s may not survive a power cut (%w); check its disk, and back up again", file, err)
	}
	return nil
}

// clusterOfBackup returns the cluster ID in a backup's header, or "" if the file is missing or is not a backup.
func clusterOfBackup(file string) string {
	f, err := os.Open(file)
	if err != nil {
		return ""
	}
	defer f.Close()
	line, _ := bufio.NewReader(f).ReadSlice('\n')
	if id, ok := strings.CutPrefix(string(line), wire.BackupPrefix); ok {
		return strings.TrimSpace(id)
	}
	return ""
}

// keepEarlier rotates the backups: FILE becomes FILE.1, FILE.1 becomes FILE.2, and so on. The oldest is overwritten.
func keepEarlier(file string, keep int) error {
	for n := keep - 1; n > 1; n-- {
		err := os.Rename(fmt.Sprint(file, ".", n-1), fmt.Sprint(file, ".", n))
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	if keep == 1 {
		return nil
	}
	// Prefer a hard link to a rename, so that FILE exists at every moment. Not every file system has hard links.
	_ = os.Remove(file + ".1")
	if os.Link(file, file+".1") == nil {
		return nil
	}
	if err := os.Rename(file, file+".1"); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
