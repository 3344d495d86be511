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
	// Wipe, if not empty, destroys the contents of one device at the start. The error that refuses a device
	// gives the value, which names this server, the path and the present contents, and so works only once.
	Wipe string
	// CreateSize, if positive, creates a missing device as a sparse file of that many bytes.
	CreateSize int64
	// Grow also enlarges a regular file that is smaller than CreateSize, up to 90 % of its file system.
	Grow bool
	// Advertise is the address at which others reach this server. The default is the listener's.
	Advertise string
	// Certs is a folder with the credentials of the role node. Without it, anybody who can connect may do anything.
	Certs string
	// Name tells this server from the others if its address may change. No two may have the same.
	Name string
	// Node names the machine, if several servers may share one.
	Node string
	// AskBeforeStop has the server go on, after Serve's context has ended, until the master can spare it.
	AskBeforeStop bool
	// Zone names a group of servers that may fail together.
	Zone string
	// CacheSize bounds the bytes of memory for small blocks that were read lately. A negative one turns the cache off.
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
