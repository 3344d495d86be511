package mount

import (
	"errors"
	"log/slog"
	"os"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/flatdfs/flatdfs/internal/rpc"
)

// DefaultCache is the memory that a mount may use unless it is told otherwise, and MinCache the least that works.
const DefaultCache, MinCache = 512 << 20, 32 << 20

// Config holds the settings of a mount.
type Config struct {
	Masters []string
	Dialer  rpc.Dialer
	// Folder is where to mount, and Root the directory of the cluster that appears there.
	Folder, Root         string
	ReadOnly, AllowOther bool
	// Host is what the status calls this machine. The default is its host name.
	Host string
	// Options are further ones for the kernel: suid, dev, noexec, and for a held mount SELinux's context="...".
	Options []string
	// SyncClose makes close wait until the file is committed.
	SyncClose bool
	// NoLeases sends every call to the master. It is the reference for the cached way.
	NoLeases bool
	// NoResend has a held mount act as on Linux before 6.9.
	NoResend bool
	// Cache bounds the memory for names, blocks and unsent changes, in bytes.
	Cache   int64
	Log     *slog.Logger
	Metrics prometheus.Registerer
}

// Source is what the kernel's list of mounts says of one.
func (cfg Config) Source() string { return strings.Join(cfg.Masters, ",") + ":" + cfg.Root }

// Held is a mount that can outlive the processes which serve it. It lasts while any process has its files open.
type Held struct {
	Spec
	// Device is the connection to the kernel. Notes, a file in memory, has what the next process needs to know.
	Device, Notes *os.File
}

// Spec says what a held mount shows.
type Spec struct {
	ID           string
	Root, Folder string
	SyncClose    bool
}

// ErrEnded is the error of a held mount that is over before it could be served.
var ErrEnded = errors.New("the mount has ended")
