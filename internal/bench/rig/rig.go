// Package rig sets up what the measurements of devices need on Linux: loop
// devices, file systems, control groups and the kernel's I/O counters.
package rig

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"

	"github.com/flatdfs/flatdfs/pkg/flatlfs"
)

// Rig is a scratch block device for a measurement. Close undoes all that was set up on it.
type Rig struct {
	Device string
	Size   int64
	sysfs  string
	undo   []func() error
}

// Run runs a system tool and returns its output. It takes no context on purpose: a tool that was killed halfway could
// leave a mount or a device that Close does not know of.
func Run(name string, args ...string) (string, error) {
	var stderr strings.Builder
	cmd := exec.Command(name, args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if errors.Is(err, exec.ErrNotFound) {
		return "", fmt.Errorf("this measurement needs %s; install it: %w", name, err)
	}
	if err != nil {
		return "", fmt.Errorf("%s %s: %w: %s", name, strings.Join(args, " "), err, strings.TrimSpace(stderr.String()))
	}
	return strings.TrimSpace(string(out)), nil
}

func checkSystem() error {
	if runtime.GOOS != "linux" || os.Geteuid() != 0 {
		return errors.New("this measurement makes and mounts file systems, so it needs Linux and root")
	}
	return nil
}

// OnDevice borrows a block device, which must be blank. Close leaves it blank.
func OnDevice(path string) (*Rig, error) {
	if err := checkSystem(); err != nil {
		return nil, err
	}
	r := &Rig{Device: path}
	if err := r.adopt(); err != nil {
		return nil, err
	}
	r.undo = append(r.undo, r.Wipe)
	return r, nil
}

// OnLoop makes a loop device over a temporary file in dir. If written is set, the file is first filled with zeros and
// discards are turned off, so that no measured system pays for allocating the file's space.
func OnLoop(ctx context.Context, dir string, size int64, written bool) (_ *Rig, err error) {
	if err := checkSystem(); err != nil {
		return nil, err
	}
	f, err := os.CreateTemp(dir, "flatdfs-measure-*.img")
	if err != nil {
		return nil, err
	}
	defer os.Remove(f.Name()) // the loop device keeps it alive
	err = f.Truncate(size)
	for zeros, at := make([]byte, 4<<20), int64(0); written && err == nil && at < size; at += int64(len(zeros)) {
		_, err = f.Write(zeros[:min(int64(len(zeros)), size-at)])
		err = errors.Join(err, ctx.Err())
	}
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		return nil, err
	}
	device, remove, err := addLoop()
	if err != nil {
		return nil, err
	}
	r := &Rig{Device: device, undo: []func() error{remove}}
	if _, err = Run("losetup", "--direct-io=on", device, f.Name()); err == nil {
		r.undo = append(r.undo, func() error { _, err := Run("losetup", "--detach", device); return err })
		err = r.adopt()
	}
	if err == nil && written {
		err = write(r.sysfs, "queue/discard_max_bytes", "0")
	}
	if err != nil {
		return nil, errors.Join(err, r.Close())
	}
	return r, nil
}

func (r *Rig) adopt() error {
	target, err := filepath.EvalSymlinks(r.Device)
	if err != nil {
		return err
	}
	if info, err := os.Stat(target); err != nil || info.Mode().Type() != os.ModeDevice {
		return fmt.Errorf("%s is not a block device; to measure on a file, use --dir", r.Device)
	}
	r.sysfs = filepath.Join("/sys/class/block", filepath.Base(target))
	dev, err := flatlfs.OpenDevice(r.Device, 0)
	if err != nil {
		return err
	}
	defer dev.Close()
	switch _, err = flatlfs.Inspect(dev); {
	case err == nil:
		err = fmt.Errorf("holds FlatLFS and was %w", flatlfs.ErrForeign)
	case errors.Is(err, flatlfs.ErrBlank):
		r.Size, err = dev.Size()
	}
	return flatlfs.Explain(r.Device, err)
}

// Close undoes the set-up, last first.
func (r *Rig) Close() (err error) {
	for _, undo := range slices.Backward(r.undo) {
		err = errors.Join(err, undo())
	}
	r.undo = nil
	return err
}

// Wipe makes the device blank.
func (r *Rig) Wipe() error {
	dev, err := flatlfs.OpenDevice(r.Device, 0)
	if err != nil {
		return err
	}
	return errors.Join(flatlfs.Wipe(dev), dev.Close())
}

// Mount mounts the device on a new folder.
func (r *Rig) Mount(kind, options string) (dir string, unmount func() error, err error) {
	if dir, err = os.MkdirTemp("", "flatdfs-mount-"); err != nil {
		return "", nil, err
	}
	if _, err := Run("mount", "-t", kind, "-o", options, r.Device, dir); err != nil {
		return "", nil, errors.Join(err, os.Remove(dir))
	}
	return dir, func() error {
		if _, err := Run("umount", dir); err != nil {
			return err
		}
		return os.Remove(dir)
	}, nil
}

// Counters are the kernel's counts for a device.
type Counters struct {
	Reads, Writes, WrittenBytes int64
}

// Since returns the counts since an earlier reading.
func (c Counters) Since(earlier Counters) Counters {
	return Counters{c.Reads - earlier.Reads, c.Writes - earlier.Writes, c.WrittenBytes - earlier.WrittenBytes}
}

// Counters reads the device's counters. Writes include flushes.
func (r *Rig) Counters() (Counters, error) {
	text, err := os.ReadFile(filepath.Join(r.sysfs, "stat"))
	if err != nil {
		return Counters{}, err
	}
	var n [7]int64 // see the kernel's Documentation/block/stat.rst
	for i, field := range strings.Fields(string(text)) {
		if i < len(n) && err == nil {
			n[i], err = strconv.ParseInt(field, 10, 64)
		}
	}
	return Counters{Reads: n[0], Writes: n[4], WrittenBytes: n[6] * 512}, err
}
