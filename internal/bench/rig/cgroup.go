package rig

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

const cgroupRoot = "/sys/fs/cgroup"

// Limits are the control groups that limit this process's memory and I/O until the Rig is closed.
type Limits struct {
	unified bool // cgroup v2
	io      string
	device  string // major:minor
}

func write(dir, file, value string) error {
	return os.WriteFile(filepath.Join(dir, file), []byte(value), 0)
}

// Confine caps this process's memory, the page cache included.
func (r *Rig) Confine(memoryBytes int64) (*Limits, error) {
	number, err := r.diskNumber()
	if err != nil {
		return nil, err
	}
	_, err = os.Stat(filepath.Join(cgroupRoot, "cgroup.controllers"))
	l := &Limits{unified: err == nil, device: number}
	memory, limitFile := "", "memory.max"
	if l.unified {
		memory, err = r.enterGroup("")
		l.io = memory
	} else if memory, err = r.enterGroup("memory"); err == nil {
		l.io, err = r.enterGroup("blkio")
		limitFile = "memory.limit_in_bytes"
	}
	if err == nil {
		err = write(memory, limitFile, strconv.FormatInt(memoryBytes, 10))
	}
	if err != nil {
		return nil, fmt.Errorf("this measurement needs control groups for memory and I/O: %w", err)
	}
	return l, nil
}

// diskNumber returns the major:minor of the device. For a partition it returns that of the whole disk, since a
// partition cannot be throttled.
func (r *Rig) diskNumber() (string, error) {
	dir, err := filepath.EvalSymlinks(r.sysfs)
	if err != nil {
		return "", err
	}
	if _, err := os.Stat(filepath.Join(dir, "partition")); err == nil {
		dir = filepath.Dir(dir)
	}
	number, err := os.ReadFile(filepath.Join(dir, "dev"))
	return strings.TrimSpace(string(number)), err
}

// enterGroup moves this process into a new control group, and returns its directory. controller names a cgroup v1
// controller, or is empty for cgroup v2.
func (r *Rig) enterGroup(controller string) (string, error) {
	own, err := os.ReadFile("/proc/self/cgroup")
	if err != nil {
		return "", err
	}
	root := filepath.Join(cgroupRoot, controller)
	home := root
	for line := range strings.Lines(string(own)) {
		if f := strings.SplitN(strings.TrimSpace(line), ":", 3); len(f) == 3 && f[1] == controller {
			if _, err := os.Stat(filepath.Join(root, f[2])); err == nil {
				home = filepath.Join(root, f[2])
			}
		}
	}
	// Under v1 the new group is a child of our present one, whose limits then still apply. Under v2 a group that holds
	// processes cannot pass controllers on to children, so the new group goes under the root.
	parent, pid := home, strconv.Itoa(os.Getpid())
	if controller == "" {
		parent = root
	}
	group := filepath.Join(parent, "flatdfs-measure-"+pid)
	if err := os.Mkdir(group, 0o755); err != nil {
		return "", err
	}
	r.undo = append(r.undo, func() error { return errors.Join(write(home, "cgroup.procs", pid), os.Remove(group)) })
	return group, write(group, "cgroup.procs", pid)
}

// SetIOPS caps the reads, and separately the writes, that reach the device each second. 0 lifts the cap.
func (l *Limits) SetIOPS(iops int) error {
	value := strconv.Itoa(iops)
	if !l.unified {
		return errors.Join(
			write(l.io, "blkio.throttle.read_iops_device", l.device+" "+value),
			write(l.io, "blkio.throttle.write_iops_device", l.device+" "+value),
		)
	}
	if iops == 0 {
		value = "max"
	}
	return write(l.io, "io.max", fmt.Sprintf("%s riops=%s wiops=%[2]s", l.device, value))
}
