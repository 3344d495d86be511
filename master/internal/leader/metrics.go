package leader

import (
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/flatdfs/flatdfs/internal/metric"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// Metrics last longer than a term.
type Metrics struct {
	reads, changes, sessions callMeter
	logWrites                prometheus.Observer
}

// callMeter also keeps plain totals, for the status.
type callMeter struct {
	metric.Calls
	count, nanos atomic.Int64
}

// NewMetrics registers them, unless r is nil.
func NewMetrics(r prometheus.Registerer) *Metrics {
	m, calls := new(Metrics), metric.NewCalls(r, "master")
	m.reads.Calls, m.changes.Calls, m.sessions.Calls = calls("read"), calls("change"), calls("session")
	m.logWrites = promauto.With(r).NewHistogram(prometheus.HistogramOpts{
		Name:    "flatdfs_master_log_write_duration_seconds",
		Help:    "Time that etcd takes to store one batch of changes.",
		Buckets: metric.Durations,
	})
	return m
}

func (m *Metrics) answered(r *wire.Request, reply *wire.Reply, took time.Duration) {
	meter := &m.changes
	if isRead(r) {
		meter = &m.reads
	}
	switch r.Op.(type) {
	case *wire.Request_OpenSession, *wire.Request_KeepAlive, *wire.Request_CloseSession,
		*wire.Request_OpenGrant, *wire.Request_CloseGrant:
		meter = &m.sessions
	}
	meter.Answered(took, reply.Error)
	meter.count.Add(1)
	meter.nanos.Add(int64(took))
}

func (c *callMeter) totals() *wire.CallTotals {
	return &wire.CallTotals{Count: c.count.Load(), Nanos: c.nanos.Load()}
}
