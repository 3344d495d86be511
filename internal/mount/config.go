package mount

import (
	"log/slog"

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
	// Options are further ones for the kernel: suid, dev, noexec.
	Options []string
	// SyncClose makes close wait until the file is committed.
	SyncClose bool
	// NoLeases sends every call to the master. It is the reference for the cached way.
	NoLeases bool
	// Cache bounds the memory for names, blocks and unsent changes, in bytes.
	Cache   int64
	Log     *slog.Logger
	Metrics prometheus.Registerer
}
