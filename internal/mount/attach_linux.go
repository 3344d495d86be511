package mount

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// The mount opens /dev/fuse by itself, and not through go-fuse, because it sends notifications that go-fuse lacks.

const (
	fuseDevice = "/dev/fuse"
	helper     = "fusermount3"
	subtype    = "flatdfs"
)

// checkFolder returns the absolute path of a folder that can be mounted on.
func checkFolder(folder string) (string, error) {
	info, err := os.Stat(folder)
	switch {
	case errors.Is(err, syscall.ENOTCONN):
		return "", fmt.Errorf("%s still has a mount whose process has ended; remove that with: %s -u %[1]s",
			folder, helper)
	case errors.Is(err, fs.ErrNotExist):
		return "", fmt.Errorf("there is no folder %s to mount on; create it first", folder)
	case err != nil:
		return "", err
	case !info.IsDir():
		return "", fmt.Errorf("%s is not a folder; mount on an empty one", folder)
	}
	if _, err := os.Stat(fuseDevice); err != nil {
		return "", fmt.Errorf("there is no %s; run modprobe fuse, or in a container pass --device %[1]s", fuseDevice)
	}
	if folder, err = filepath.Abs(folder); err != nil {
		return "", err
	}
	return filepath.EvalSymlinks(folder)
}

func (cfg Config) kernelOptions() []string {
	options := []string{"default_permissions", fmt.Sprint("max_read=", maxRequestBytes)}
	if cfg.AllowOther {
		options = append(options, "allow_other")
	}
	for _, option := range cfg.Options {
		if strings.HasPrefix(option, "context=") {
			options = append(options, option)
		}
	}
	return options
}

// attach mounts the folder: directly if the process may, and otherwise through the set-user-ID helper.
func attach(m *Mount) (*kernel, error) {
	k := &kernel{mount: m, ended: make(chan struct{})}
	device, err := mountDirectly(m.cfg)
	if errors.Is(err, fs.ErrPermission) {
		k.viaHelper = true
		device, err = mountByHelper(m.cfg)
	}
	k.device = device
	return k, err
}

func mountDirectly(cfg Config) (device int, err error) {
	if device, err = unix.Open(fuseDevice, unix.O_RDWR|unix.O_CLOEXEC, 0); err != nil {
		return 0, fmt.Errorf("opening %s: %w", fuseDevice, err)
	}
	flags := uintptr(unix.MS_NOATIME)
	for flag, set := range map[uintptr]bool{
		unix.MS_RDONLY: cfg.ReadOnly, unix.MS_NOEXEC: slices.Contains(cfg.Options, "noexec"),
		unix.MS_NOSUID: !slices.Contains(cfg.Options, "suid"), unix.MS_NODEV: !slices.Contains(cfg.Options, "dev"),
	} {
		if set {
			flags |= flag
		}
	}
	data := fmt.Sprintf("fd=%d,rootmode=40000,user_id=%d,group_id=%d,%s",
		device, os.Geteuid(), os.Getegid(), strings.Join(cfg.kernelOptions(), ","))
	if err := unix.Mount(cfg.Source(), cfg.Folder, "fuse."+subtype, flags, data); err != nil {
		_ = unix.Close(device)
		return 0, fmt.Errorf("mounting %s: %w", cfg.Folder, err)
	}
	return device, nil
}

// mountByHelper runs fusermount3, which sends the descriptor back over a socket.
func mountByHelper(cfg Config) (device int, err error) {
	if err := unix.Access(fuseDevice, unix.R_OK|unix.W_OK); err != nil {
		return 0, fmt.Errorf("you may not use %s (%w); mount as root, or have root run: chmod 666 %[1]s",
			fuseDevice, err)
	}
	if _, err := exec.LookPath(helper); err != nil {
		return 0, fmt.Errorf("mounting needs %s, from the package fuse3, or root with CAP_SYS_ADMIN", helper)
	}
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	defer unix.Close(pair[0])
	theirs := os.NewFile(uintptr(pair[1]), helper)
	source := strings.NewReplacer(`\`, `\\`, ",", `\,`).Replace(cfg.Source())
	options := slices.Concat(cfg.kernelOptions(), cfg.Options,
		[]string{"noatime", "subtype=" + subtype, "fsname=" + source})
	if cfg.ReadOnly {
		options = append(options, "ro")
	}
	cmd := exec.Command(helper, "-o", strings.Join(options, ","), "--", cfg.Folder)
	cmd.Env, cmd.ExtraFiles = []string{"_FUSE_COMMFD=3"}, []*os.File{theirs}
	out, err := cmd.CombinedOutput()
	if _ = theirs.Close(); err != nil {
		return 0, fmt.Errorf("%s; you must own the folder, and a container needs CAP_SYS_ADMIN",
			strings.TrimSpace(string(out)))
	}
	return receiveDescriptor(pair[0])
}

func receiveDescriptor(socket int) (int, error) {
	control := make([]byte, unix.CmsgSpace(4))
	_, n, _, _, err := unix.Recvmsg(socket, make([]byte, 1), control, unix.MSG_CMSG_CLOEXEC)
	if err != nil {
		return 0, err
	}
	if messages, _ := unix.ParseSocketControlMessage(control[:n]); len(messages) == 1 {
		if fds, _ := unix.ParseUnixRights(&messages[0]); len(fds) == 1 {
			return fds[0], nil
		}
	}
	return 0, fmt.Errorf("%s sent no descriptor", helper)
}

// unmount takes the folder out of the tree at once, even if programs still use it.
func (k *kernel) unmount() error {
	folder := k.mount.cfg.Folder
	if !k.viaHelper {
		if err := unix.Unmount(folder, unix.MNT_DETACH); err != nil && !errors.Is(err, unix.EINVAL) {
			return fmt.Errorf("unmounting %s: %w", folder, err)
		}
		return nil
	}
	if out, err := exec.Command(helper, "-u", "-z", "--", folder).CombinedOutput(); err != nil {
		return fmt.Errorf("unmounting %s: %s", folder, strings.TrimSpace(string(out)))
	}
	return nil
}
