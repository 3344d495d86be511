// Package s3gateway serves the files through the API of S3. A bucket is a directory, and a key is a path in it.
//
// A gateway keeps nothing: any number can run side by side. What S3 says of an object beyond its bytes is in the
// file's digest, which goes when the bytes are changed another way, and in its extended attributes.
package s3gateway

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"path"
	"strconv"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/sync/semaphore"

	"github.com/flatdfs/flatdfs/internal/blockio"
	"github.com/flatdfs/flatdfs/internal/fileio"
	"github.com/flatdfs/flatdfs/internal/metaclient"
	"github.com/flatdfs/flatdfs/internal/metric"
	"github.com/flatdfs/flatdfs/internal/rpc"
)

const (
	// clientPatience is how long a client may send or take nothing, and how long a request may wait for memory.
	clientPatience  = 20 * time.Second
	clusterPatience = 30 * time.Second
	idleTime        = 2 * time.Minute
	maxHeaderBytes  = 32 << 10
	// DefaultMemory is what all bodies in transit may take together.
	DefaultMemory = 512 << 20
)

// Config holds the settings of a gateway.
type Config struct {
	Masters []string
	Dialer  rpc.Dialer
	// Root is the directory that holds the buckets.
	Root string
	// Domains are those below which a host's name is a bucket's.
	Domains []string
	Keys    *Keys
	// TLS is nil for plain HTTP.
	TLS    *tls.Config
	Memory int64
	// UploadLife is how long a multipart upload may go without a new part.
	UploadLife time.Duration
	Log        *slog.Logger
	Metrics    prometheus.Registerer
}

// Gateway is connected to a cluster.
type Gateway struct {
	cfg       Config
	meta      *metaclient.Client
	blocks    *blockio.Client
	files     *fileio.Client
	memory    *semaphore.Weighted
	shares    sync.Map // from an access key, or "" for none, to its *semaphore.Weighted
	durations *prometheus.HistogramVec
}

// New connects to the cluster. The context bounds only that.
func New(ctx context.Context, cfg Config) (_ *Gateway, err error) {
	cfg.Root = path.Join("/", cfg.Root)
	g := &Gateway{cfg: cfg, memory: semaphore.NewWeighted(cfg.Memory)}
	g.meta, err = metaclient.Dial(ctx,
		metaclient.Config{Masters: cfg.Masters, Dialer: cfg.Dialer, Patience: clusterPatience})
	if err != nil {
		return nil, err
	}
	g.blocks = blockio.New(g.meta, cfg.Dialer)
	g.files = fileio.New(g.meta, g.blocks)
	g.durations = promauto.With(cfg.Metrics).NewHistogramVec(prometheus.HistogramOpts{
		Name: "flatdfs_s3_request_duration_seconds", Buckets: metric.Durations,
		Help: "Time from the arrival of a request until its response has been written.",
	}, []string{"operation", "status"})
	return g, nil
}

// Serve answers until ctx ends, lets the requests under way finish, and closes the gateway.
func (g *Gateway) Serve(ctx context.Context, l net.Listener) error {
	server := &http.Server{
		Handler: g, ReadHeaderTimeout: clientPatience, IdleTimeout: idleTime, MaxHeaderBytes: maxHeaderBytes,
		DisableGeneralOptionsHandler: true, ErrorLog: slog.NewLogLogger(g.cfg.Log.Handler(), slog.LevelDebug),
	}
	if g.cfg.TLS != nil { // HTTP/1.1 only, as S3 is
		l = tls.NewListener(l, g.cfg.TLS)
	}
	g.meta.Go(g.collectUploads)
	g.meta.Go(func(ctx context.Context) { g.cfg.Keys.watch(ctx, g.cfg.Log) })
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(l) }()
	var err error
	select {
	case err = <-failed:
	case <-ctx.Done():
	}
	finishing, cancel := context.WithTimeout(context.WithoutCancel(ctx), clientPatience)
	defer cancel()
	_ = server.Shutdown(finishing) // what is cut off was not acknowledged
	return errors.Join(err, server.Close(), g.meta.Close(g.blocks.Close))
}

func (g *Gateway) ServeHTTP(w http.ResponseWriter, raw *http.Request) {
	r, began := newRequest(g, w, raw), time.Now()
	name, err := r.serve()
	if err != nil {
		r.fail(name, err)
	}
	r.release()
	g.durations.WithLabelValues(name, strconv.Itoa(r.status)).Observe(time.Since(began).Seconds())
	if r.cutShort {
		panic(http.ErrAbortHandler)
	}
}
