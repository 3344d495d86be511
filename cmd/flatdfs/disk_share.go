package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"
)

func newDiskShare() *cobra.Command {
	var (
		dir string
		uid uint32
	)
	cmd := &cobra.Command{
		Use:   "share --user UID --dir DIR PATH...",
		Short: "Let a user who is not root open block devices",
		Long: `Make a second device file in DIR for each block device, with the same name, that only
one user can open. The device and its own file stay as they are. This needs root's
CAP_MKNOD and CAP_CHOWN, and nothing else.`,
		Example: "  sudo flatdfs disk share --user 1000 --dir /dev/flatdfs /dev/xvdb",
		Args:    cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, paths []string) error {
			if err := os.MkdirAll(dir, 0o755); err != nil {
				return err
			}
			return forEach(cmd, paths, func(path string) error {
				return shareDevice(path, filepath.Join(dir, filepath.Base(path)), uid)
			})
		},
	}
	cmd.Flags().StringVar(&dir, "dir", "", "`folder` for the new device files, on a file system without nodev")
	cmd.Flags().Uint32Var(&uid, "user", 0, "`ID` of the user who shall own them")
	_ = cmd.MarkFlagRequired("dir")
	_ = cmd.MarkFlagRequired("user")
	return cmd
}

func shareDevice(path, shared string, uid uint32) error {
	device, err := os.Stat(path)
	if err != nil {
		return err
	}
	if device.Mode().Type() != fs.ModeDevice {
		return fmt.Errorf("%s is not a block device; give a file its owner with chown", path)
	}
	// Replace the device file of an earlier run: after a reboot, its device number may belong to another device.
	if earlier, err := os.Lstat(shared); err == nil {
		own, _ := os.Lstat(path)
		if earlier.Mode().Type() != fs.ModeDevice || os.SameFile(earlier, device) || os.SameFile(earlier, own) {
			return fmt.Errorf("%s is in the way; choose another --dir", shared)
		}
		if err := os.Remove(shared); err != nil {
			return err
		}
	}
	err = makeDeviceFile(shared, device)
	if err == nil {
		err = os.Lchown(shared, int(uid), -1)
	}
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%w; run this as root", err)
	}
	return err
}
