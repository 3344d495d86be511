package master

import (
	"context"
	"strconv"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/flatdfs/flatdfs/internal/metric"
	"github.com/flatdfs/flatdfs/master/internal/leader"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	scrapeTimeout = 2 * time.Second
	// Scrapes share a status for scrapeRest times as long as it took to make.
	// Otherwise anybody who can scrape could keep the leader's lock busy.
	scrapeRest = 20
)

// lastStatus is what scrapes share.
type lastStatus struct {
	mu     sync.Mutex
	status *wire.StatusResponse
	until  time.Time
}

// get also takes a status that etcd was too slow to confirm: a gap in the metrics would end alerts.
func (l *lastStatus) get(term *leader.Term) *wire.StatusResponse {
	l.mu.Lock()
	defer l.mu.Unlock()
	if began := time.Now(); began.After(l.until) {
		ctx, cancel := context.WithTimeout(context.Background(), scrapeTimeout)
		defer cancel()
		l.status, _ = term.Status(ctx)
		l.until = time.Now().Add(min(scrapeRest*time.Since(began), scrapeTimeout))
	}
	return l.status
}

// collect reports on the whole cluster, if this master leads.
func (s *Server) collect(to metric.Sink) {
	term, err := service{server: s}.term()
	to.Flag("flatdfs_master_leader", "Whether this master leads.", err == nil)
	if err != nil {
		return
	}
	r := s.scraped.get(term)
	if r == nil {
		return
	}
	to.Flag("flatdfs_writable", "Whether the cluster takes writes.", r.WriteRefusal == nil)
	to.Gauge("flatdfs_standby_masters", "Masters that could take over.", int64(len(r.Standbys)))
	to.Gauge("flatdfs_files", "Files in the namespace.", r.Files)
	to.Gauge("flatdfs_directories", "Directories in the namespace.", r.Directories)
	to.Gauge("flatdfs_file_bytes", "Sum of the sizes of all files.", r.FileBytes)
	to.Gauge("flatdfs_blocks", "Blocks that files consist of.", r.Blocks)
	to.Gauge("flatdfs_under_replicated_blocks",
		"Blocks with too few copies on disks that are up.", r.UnderReplicatedBlocks)
	to.Gauge("flatdfs_unavailable_blocks", "Blocks with no copy on a disk that is up.", r.UnavailableBlocks)
	to.Gauge("flatdfs_lost_blocks", "Blocks of which repair found no good copy.", r.LostBlocks)
	to.Gauge("flatdfs_repair_pending_sets",
		"Replica sets that are being copied or moved, or wait for that.", r.PendingSets)
	to.Counter("flatdfs_repair_copied_blocks_total", "Copies made by repair, draining and balancing.", r.CopiedBlocks)
	to.Gauge("flatdfs_etcd_used_bytes", "Use of the database of etcd.", r.EtcdUsedBytes)
	to.Gauge("flatdfs_etcd_limit_bytes", "Use of etcd from which no files can be created.", r.EtcdLimitBytes)
	to.Gauge("flatdfs_etcd_members_down",
		"Members of etcd that do not answer the leader.", int64(len(r.EtcdMembersDown)))
	to.Gauge("flatdfs_refused_disks", "Copies of disks whose chunkservers may not serve.", int64(len(r.RefusedDisks)))
	to.Gauge("flatdfs_namespace_format", "The format that the namespace is stored in.", int64(r.Format))
	to.Flag("flatdfs_namespace_format_held",
		"Whether the namespace is kept from the newest format.", r.FormatHeldBecause != "")
	to.Gauge("flatdfs_volumes", "Volumes, with the root.", r.VolumeCount)
	to.Gauge("flatdfs_snapshots", "Snapshots of all volumes.", r.Snapshots)
	to.Gauge("flatdfs_snapshot_bytes", "Removed and overwritten data that snapshots keep.", r.SnapshotBytes)
	to.Gauge("flatdfs_trash_bytes", "Data in the trash of all volumes.", r.TrashBytes)
	collectVolumes(to, r.Volumes)
	collectDisks(to, r.Disks)
}

// collectVolumes reports those that a status lists, which are the root and a bounded number of the fullest.
func collectVolumes(to metric.Sink, volumes []*wire.Volume) {
	for _, v := range volumes {
		to.Labels = map[string]string{"path": pathLabel(string(v.Path))}
		to.Gauge("flatdfs_volume_used_bytes", "Bytes in a volume, without copies or holes.", v.UsedBytes)
		to.Gauge("flatdfs_volume_quota_bytes", "A volume's quota of bytes, or 0 for none.", v.QuotaBytes)
		to.Gauge("flatdfs_volume_files", "Names of every type in a volume.", v.Files+v.Directories+v.Symlinks)
		to.Gauge("flatdfs_volume_max_files", "A volume's quota of names, or 0 for none.", v.MaxFiles)
	}
}

// pathLabel quotes a path that is not printable UTF-8. One label that is invalid or repeated would fail the whole
// scrape. No two paths get the same label, since only a quoted one starts with a quotation mark.
func pathLabel(path string) string {
	if utf8.ValidString(path) && !strings.ContainsFunc(path, func(r rune) bool { return !strconv.IsPrint(r) }) {
		return path
	}
	return strconv.Quote(path)
}

func collectDisks(to metric.Sink, disks []*wire.DiskStatus) {
	var capacity, used int64
	states := map[string]int64{"up": 0, "down": 0, "failed": 0, "draining": 0}
	for _, d := range disks {
		switch {
		case d.Draining:
			states["draining"]++
		case !d.Up:
			states["down"]++
		case d.Report.Failure != "":
			states["failed"]++
		default:
			states["up"]++
			capacity, used = capacity+d.Report.CapacityBytes, used+d.Report.UsedBytes-d.Report.ReclaimableBytes
		}
	}
	to.Gauge("flatdfs_writable_capacity_bytes", "Size of the disks that take writes.", capacity)
	to.Gauge("flatdfs_writable_used_bytes", "Use of the disks that take writes, less what is being freed.", used)
	for state, n := range states {
		to.Labels = map[string]string{"state": state}
		to.Gauge("flatdfs_disks", "Disks that the leader knows.", n)
	}
}
