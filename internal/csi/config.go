// Package csi is the CSI driver. A claim is a volume, and its ID is that volume's path.
//
// On a node there are three kinds of process. The driver answers the kubelet, and makes and binds the mounts. The
// supervisor runs one process for each mount, which serves it. Both hold the descriptors of every mount, and get
// those that they lack from each other. So a mount lasts as long as either of them does.
package csi

import (
	"context"
	"log/slog"
	"os/exec"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/internal/mount"
)

// Config holds the settings of a driver.
type Config struct {
	// Name and Version are what Kubernetes knows the driver by.
	Name, Version string
	// Socket is the path to listen on. Its folder is shared with the supervisor.
	Socket string
	// Controller has the driver make and remove volumes, in the directory Root.
	Controller bool
	Root       string
	// Node, unless it is empty, has the driver mount volumes on the node of that name, up to MaxVolumes.
	Node       string
	MaxVolumes int64
	// Supervisor, unless it is nil, returns the command of one that the driver is to keep running.
	Supervisor func() *exec.Cmd
	Dial       func(context.Context) (*client.Client, error)
	Log        *slog.Logger
}

// SupervisorConfig holds the settings of a supervisor.
type SupervisorConfig struct {
	// Dir is the folder of the driver's socket.
	Dir string
	// Command returns one that serves a mount, whose device and notes it gets as its descriptors 3 and 4.
	// Once its standard input has ended, it must hand the mount over.
	Command func(mount.Spec) *exec.Cmd
	Log     *slog.Logger
}
