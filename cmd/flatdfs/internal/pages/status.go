package pages

import (
	"context"
	"net/http"
	"slices"
	"time"

	"github.com/flatdfs/flatdfs/client"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/health"
	"github.com/flatdfs/flatdfs/cmd/flatdfs/internal/words"
)

// maxAge is how long a status is cached, so that many viewers cause no more calls to the leader than one.
const maxAge = time.Second

// The page lists this many volumes and mounts.
const pageVolumes, pageMounts = 20, 20

// snapshot is what the status page shows. Without a leader, it has only the Report.
type snapshot struct {
	*client.Status
	health.Report
	At    time.Time
	Rows  []diskRow
	Whole int64 // blocks that have all their copies

	Fullest     []client.Volume
	InUse       bool // any of those
	MoreVolumes int64
	MountRows   []mountRow
	MoreMounts  int64
}

type mountRow struct {
	client.MountStatus
	State string
}

type diskRow struct {
	client.DiskStatus
	Level health.Level
	State string
}

func (s *Site) serveStatus(w http.ResponseWriter, r *http.Request) {
	s.mu.Lock()
	if time.Since(s.latest.At) > maxAge {
		s.latest = s.takeSnapshot(context.WithoutCancel(r.Context()))
	}
	latest := s.latest
	s.mu.Unlock()
	render(s, w, http.StatusOK, "status.html", latest)
}

func (s *Site) takeSnapshot(ctx context.Context) (shot snapshot) {
	c, err := s.connect(ctx)
	if err == nil {
		shot.Status, err = c.Status(ctx)
	}
	if shot.At = time.Now(); err != nil {
		shot.Report = health.Report{
			Level:   health.Danger,
			Verdict: "No master leads, so files can be neither read nor written.",
			Findings: []health.Finding{{
				Level: health.Danger, Problem: words.Printable(err.Error()),
				Remedy: "An election takes a few seconds. If this lasts, see that most of etcd's members are up.",
			}},
		}
		return shot
	}
	shot.Report, shot.Whole = health.Diagnose(shot.Status), shot.Blocks-shot.UnderReplicatedBlocks
	for _, d := range health.WorstFirst(shot.Disks) {
		level, state := health.Disk(d)
		shot.Rows = append(shot.Rows, diskRow{d, level, state})
	}
	shot.Fullest = health.FullestFirst(shot.Volumes, pageVolumes)
	shot.InUse = slices.ContainsFunc(shot.Fullest, health.IsClaimedOrMounted)
	shot.MoreVolumes = shot.VolumeCount - int64(len(shot.Fullest))
	for _, m := range shot.Mounts[:min(len(shot.Mounts), pageMounts)] {
		shot.MountRows = append(shot.MountRows, mountRow{m, health.Mount(m)})
	}
	shot.MoreMounts = shot.MountCount - int64(len(shot.MountRows))
	return shot
}
