package mount

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/flatdfs/flatdfs/internal/metric"
)

type metrics struct {
	calls                                                        *prometheus.CounterVec
	hits, misses, direct, recalls, losses, rescued, fetchedBytes prometheus.Counter
}

func newMetrics(m *Mount) *metrics {
	factory := promauto.With(m.cfg.Metrics)
	counter := func(name, help string) prometheus.Counter {
		return factory.NewCounter(prometheus.CounterOpts{Name: "flatdfs_mount_" + name + "_total", Help: help})
	}
	if m.cfg.Metrics != nil {
		m.cfg.Metrics.MustRegister(metric.Collector(m.collect))
	}
	return &metrics{
		calls: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "flatdfs_mount_calls_total", Help: "Requests of the kernel, by kind.",
		}, []string{"call"}),
		hits:         counter("cache_hits", "Questions about names and attributes that were answered from memory."),
		misses:       counter("cache_misses", "Questions that went to the master."),
		direct:       counter("direct_changes", "Changes that were made at the master, without a lease."),
		recalls:      counter("recalls", "Leases that the master has recalled for other clients."),
		losses:       counter("lease_losses", "Times that the mount has lost all its leases and locks."),
		rescued:      counter("rescued_files", "Files that were put under lost+found."),
		fetchedBytes: counter("fetched_bytes", "Bytes read from chunkservers."),
	}
}

func (m *Mount) collect(to metric.Sink) {
	m.mu.Lock()
	t, cached := m.tenure, m.cache.used
	if t == nil {
		m.mu.Unlock()
		return
	}
	var oldest time.Duration
	if len(t.queue.changes) > 0 {
		oldest = time.Since(t.queue.changes[0].accepted)
	}
	leases, changes, unsent := len(t.leases), len(t.queue.changes), t.queue.bytes+m.rescue.bytes
	connected, cached := t.valid(time.Now()), cached+int64(t.entries)*entryBytes
	m.mu.Unlock()
	to.Flag("flatdfs_mount_connected", "Whether the leases are valid. Calls wait while they are not.", connected)
	to.Gauge("flatdfs_mount_leases", "Leases that the mount holds.", int64(leases))
	to.Gauge("flatdfs_mount_cache_bytes", "Memory of the cached names and blocks, as an estimate.", cached)
	to.Gauge("flatdfs_mount_unsent_changes", "Changes that were accepted and are not committed.", int64(changes))
	to.Gauge("flatdfs_mount_unsent_bytes", "Memory of the bytes that were accepted and are not committed.", unsent)
	to.To <- prometheus.MustNewConstMetric(oldestDesc, prometheus.GaugeValue, oldest.Seconds())
}

var oldestDesc = prometheus.NewDesc("flatdfs_mount_oldest_unsent_seconds",
	"Age of the oldest change that is not committed.", nil, nil)
