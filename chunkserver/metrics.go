package chunkserver

import (
	"strings"
	"sync/atomic"

	"github.com/flatdfs/flatdfs/internal/metric"
)

type metrics struct {
	reads, writes        metric.Calls
	cacheHits, sentBytes atomic.Int64
}

type diskMeters struct {
	storedBytes, scrubbedBytes, scrubs atomic.Int64
}

func (s *Server) registerMetrics() {
	calls := metric.NewCalls(s.cfg.Metrics, "chunkserver")
	s.metrics.reads, s.metrics.writes = calls("read"), calls("write")
	if s.cfg.Metrics != nil {
		s.cfg.Metrics.MustRegister(metric.Collector(s.collect))
	}
}

func (s *Server) collect(to metric.Sink) {
	to.Counter("flatdfs_chunkserver_read_bytes_total",
		"Bytes of blocks that were sent to readers.", s.metrics.sentBytes.Load())
	to.Counter("flatdfs_chunkserver_cache_hits_total",
		"Reads that were answered from memory.", s.metrics.cacheHits.Load())
	for _, d := range s.disks {
		to.Labels = map[string]string{"device": strings.ToValidUTF8(d.path, "?")}
		stats := d.Stats()
		_, damaged := d.damageReport()
		to.Flag("flatdfs_disk_failed", "Whether the device has failed.", d.Err() != nil)
		to.Gauge("flatdfs_disk_capacity_bytes", "Room for blocks.", stats.CapacityBytes)
		to.Gauge("flatdfs_disk_used_bytes", "Room that blocks take.", stats.UsedBytes)
		to.Gauge("flatdfs_disk_blocks", "Blocks on the disk.", stats.Blocks)
		to.Gauge("flatdfs_disk_damaged_blocks", "Blocks that failed a read, and have not been replaced.", damaged)
		to.Counter("flatdfs_disk_stored_bytes_total", "Bytes of the blocks that were stored.",
			d.meters.storedBytes.Load())
		to.Counter("flatdfs_disk_written_bytes_total",
			"Bytes written to the device, with padding, metadata and compaction.",
			d.WrittenBytes())
		to.Counter("flatdfs_disk_scrubbed_bytes_total", "Bytes that were read to find damage.",
			d.meters.scrubbedBytes.Load())
		to.Counter("flatdfs_disk_scrubs_total", "Scrubs of the whole disk that have ended.", d.meters.scrubs.Load())
	}
}
