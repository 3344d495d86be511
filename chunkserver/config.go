package chunkserver

import (
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// Defaults for the zero values of Config.
const (
	DefaultCacheSize     = 256 << 20
	DefaultScrubRate     = 8 << 20
	DefaultScrubInterval = 7 * 24 * time.Hour
)

// Config holds a chunkserver's settings. Masters and Devices are required.
type Config struct {
	// Masters lists one or more masters, as host:port.
	Masters []string
	// Devices lists block devices or regular files. A blank one is formatted.
	Devices []string
	// FormatUnknown also formats a device that holds unknown bytes, as a new cloud volume may.
	// One with the signature of a known format or a trace of FlatLFS is still refused.
	FormatUnknown bool
	// Wipe, if not empty, erases one device when the server starts. Copy the value from the error with which the device
	// was refused. It names this server, the path and the device's present contents, so it has no effect once the
	// device is erased.
	Wipe string
	// CreateSize, if positive, creates a missing device as a sparse file of that many bytes.
	CreateSize int64
	// Grow also enlarges a regular file that is smaller than CreateSize, up to 90 % of its file system.
	Grow bool
	// Advertise is the address at which others reach this server. The default is the listener's.
	Advertise string
	// Certs is a folder with the credentials of the "node" role. Without it, anybody who can connect may do anything.
	Certs string
	// Name identifies this server even if its address changes. It must be unique in the cluster.
	Name string
	// Node names the machine, if several servers may share one.
	Node string
	// AskBeforeStop keeps the server running after Serve's context has ended, until the master agrees that it may stop.
	AskBeforeStop bool
	// Zone names a group of servers that may fail together.
	Zone string
	// CacheSize is the memory, in bytes, for caching small blocks that were read recently. A negative size turns the
	// cache off.
	CacheSize int64
	// ScrubRate bounds the bytes per second that each disk reads to find damage.
	ScrubRate int64
	// ScrubInterval is the least time from the start of one pass over a disk to the next.
	ScrubInterval time.Duration
	// Metrics, if not nil, gets the server's metrics.
	Metrics prometheus.Registerer
	// Log defaults to slog.Default().
	Log *slog.Logger
}
