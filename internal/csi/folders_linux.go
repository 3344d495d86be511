package csi

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// Nothing in this file sends a request to a mount, so none of it waits for the cluster.

// mountTable is the node's mounts of FlatDFS.
type mountTable []*mountinfo.Info

func readMounts() (mountTable, error) {
	return mountinfo.GetMounts(mountinfo.FSTypeFilter("fuse.flatdfs"))
}

// at returns the topmost mount on a folder, or nil.
func (t mountTable) at(folder string) *mountinfo.Info {
	parent, _ := filepath.EvalSymlinks(filepath.Dir(filepath.Clean(folder)))
	for _, m := range slices.Backward(t) {
		if m.Mountpoint == filepath.Join(parent, filepath.Base(folder)) {
			return m
		}
	}
	return nil
}

func sameMount(a, b *mountinfo.Info) bool {
	return a != nil && b != nil && a.Major == b.Major && a.Minor == b.Minor
}

// bindsOf returns the other folders in which a mount appears.
func (t mountTable) bindsOf(m *mountinfo.Info) (folders []string) {
	for _, other := range t {
		if sameMount(m, other) && other.Mountpoint != m.Mountpoint {
			folders = append(folders, other.Mountpoint)
		}
	}
	return folders
}

func isReadOnly(m *mountinfo.Info) bool { return slices.Contains(strings.Split(m.Options, ","), "ro") }

// bind makes a mount appear in another folder too.
func bind(from, to string, readOnly bool) error {
	if !readOnly {
		return unix.Mount(from, to, "", unix.MS_BIND, "")
	}
	// The flag is set before the mount is attached, since a later change would not propagate from the driver's pod.
	tree, err := unix.OpenTree(unix.AT_FDCWD, from, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC)
	if err == nil {
		defer unix.Close(tree)
		err = unix.MountSetattr(tree, "", unix.AT_EMPTY_PATH, &unix.MountAttr{Attr_set: unix.MOUNT_ATTR_RDONLY})
	}
	if err == nil {
		return unix.MoveMount(tree, "", unix.AT_FDCWD, to, unix.MOVE_MOUNT_F_EMPTY_PATH)
	} else if !errors.Is(err, unix.ENOSYS) {
		return err
	}
	// Before Linux 5.12. The container runtime makes the pod's own copy read-only too.
	if err = unix.Mount(from, to, "", unix.MS_BIND, ""); err == nil {
		const flags = unix.MS_BIND | unix.MS_REMOUNT | unix.MS_RDONLY | unix.MS_NOSUID | unix.MS_NODEV
		if err = unix.Mount("", to, "", flags, ""); err != nil {
			return errors.Join(err, unmount(to, 0))
		}
	}
	return err
}

// unmount takes all mounts off a folder, whether they are in use, dead or missing.
func unmount(folder string, flags int) error {
	for {
		err := unix.Unmount(folder, flags|unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW)
		if errors.Is(err, unix.EINVAL) || errors.Is(err, fs.ErrNotExist) {
			return nil
		} else if err != nil {
			return fmt.Errorf("unmounting %s: %w", folder, err)
		}
	}
}

// removeEmpty never removes what is in a folder, or what is mounted on it.
func removeEmpty(folder string) error {
	if err := unix.Rmdir(folder); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("removing the folder %s: %w", folder, err)
	}
	return nil
}
