package csi

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"sync"
	"syscall"
	"time"

	"github.com/flatdfs/flatdfs/internal/mount"
	"github.com/flatdfs/flatdfs/internal/retry"
)

// restartInterval is the least time between two starts of one process.
const restartInterval = time.Second

// The kernel sends a request again that has crashed a process. So a
// mount is given up after maxCrashes in a row, each within crashTime of the start.
const maxCrashes, crashTime = 10, 10 * time.Second

// crashStatus is that of a Go program which panics.
const crashStatus = 2

// Supervise keeps a process serving each mount on the node. Once ctx has
// ended it takes no new ones, and returns when all have been handed over or unmounted.
func Supervise(ctx context.Context, cfg SupervisorConfig) error {
	if err := os.MkdirAll(cfg.Dir, 0o700); err != nil {
		return err
	}
	var running sync.WaitGroup
	h, err := startHolder(cfg.Dir, cfg.Log, func(held *mount.Held) {
		if ctx.Err() == nil {
			running.Go(func() { serve(ctx, cfg, held) })
		}
	})
	if err != nil {
		return err
	}
	defer h.close()
	cfg.Log.Info("serving the mounts of this node")
	<-ctx.Done()
	// This also waits for an adoption that has just begun.
	cfg.Log.Info("serving on until each mount has been taken over or unmounted", "mounts", len(h.live()))
	running.Wait()
	return nil
}

func serve(ctx context.Context, cfg SupervisorConfig, held *mount.Held) {
	for crashes := 0; !held.HasEnded(); {
		began := time.Now()
		err := serveOnce(ctx, cfg, held)
		if ctx.Err() != nil && (err == nil || held.IsServed()) {
			return
		}
		if err != nil {
			cfg.Log.Error("the process of a mount has ended", "volume", held.Root, "error", err)
		}
		exit, _ := errors.AsType[*exec.ExitError](err)
		crashed := exit != nil && exit.ExitCode() == crashStatus
		if crashes++; !crashed || time.Since(began) > crashTime || held.IsServed() {
			crashes = 0
		} else if crashes == maxCrashes {
			cfg.Log.Error("the process of a mount keeps crashing, so the mount is given up", "volume", held.Root)
			held.Abandon()
		}
		time.Sleep(time.Until(began.Add(restartInterval)))
	}
}

// serveOnce returns when the process has ended, or has been killed and cannot end before another has taken over.
func serveOnce(ctx context.Context, cfg SupervisorConfig, held *mount.Held) error {
	cmd := cfg.Command(held.Spec)
	cmd.ExtraFiles, cmd.Stderr = []*os.File{held.Device, held.Notes}, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // out of the reach of Ctrl-C
	stay, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = stay.Close() })()
	ended := make(chan error, 1)
	go func() { ended <- cmd.Wait() }()
	for tick := time.Tick(restartInterval); ; {
		select {
		case err := <-ended:
			return err
		case <-tick:
			if mount.IsKilled(cmd.Process.Pid) {
				return os.ErrProcessDone
			}
		}
	}
}

// keepSupervisor runs one as the driver's child, which is told to leave when the driver has gone.
func keepSupervisor(ctx context.Context, cfg Config) {
	for err := error(nil); err == nil; err = retry.Sleep(ctx, restartInterval) {
		cmd := cfg.Supervisor()
		cmd.Stderr, cmd.SysProcAttr = os.Stderr, &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGTERM}
		cfg.Log.Error("the supervisor of the mounts has ended", "error", cmd.Run())
	}
}
