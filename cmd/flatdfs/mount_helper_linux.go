package main

import (
	"cmp"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
)

const (
	defaultMountLog = "/var/log/flatdfs-mount.log"
	// exitMountFailure is what mount(8) expects of a helper that has failed.
	exitMountFailure = 32
)

func runMountHelper(given []string) int {
	args, log, fake, err := helperArgs(given)
	if err == nil && !fake {
		err = startInBackground(args, cmp.Or(log, defaultMountLog))
	}
	if err != nil {
		warn(err)
		return exitMountFailure
	}
	return 0
}

// startInBackground returns once the mount is ready. If that fails, it shows what the mount has logged.
func startInBackground(args []string, logPath string) error {
	log, err := os.OpenFile(logPath, os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return fmt.Errorf("%w; name another file with the option log=FILE", err)
	}
	defer log.Close()
	logged, _ := log.Seek(0, io.SeekEnd)
	dir, err := os.MkdirTemp("", "flatdfs-mount-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	socket := filepath.Join(dir, "ready")
	ready, err := net.ListenPacket("unixgram", socket)
	if err != nil {
		return err
	}
	cmd := exec.Command("/proc/self/exe", args...)
	cmd.Args[0], cmd.Stderr, cmd.Env = "flatdfs", log, append(os.Environ(), "NOTIFY_SOCKET="+socket)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if err := cmd.Start(); err != nil {
		return err
	}
	go func() {
		_ = cmd.Wait()
		_ = ready.Close()
	}()
	if _, _, err := ready.ReadFrom(make([]byte, 1)); err != nil {
		const most = 4096
		_, _ = io.Copy(os.Stderr, io.NewSectionReader(log, logged, most))
		return fmt.Errorf("nothing was mounted; the log is %s", logPath)
	}
	return nil
}
