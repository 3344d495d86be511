package chunkserver

import (
	"strings"

	"github.com/flatdfs/flatdfs/pkg/wire"
)

// report builds a heartbeat from the present state of the server and its disks.
func (s *Server) report() *wire.HeartbeatRequest {
	s.leader.mu.Lock()
	r := &wire.HeartbeatRequest{
		Cluster: uint64(s.leader.cluster),
		Address: s.cfg.Advertise, Name: s.cfg.Name, Node: s.cfg.Node, Zone: s.cfg.Zone,
	}
	r.Starting, r.WasRefused = s.leader.epoch == 0, s.leader.refusedAsDuplicate
	s.leader.mu.Unlock()
	for id, d := range s.disks {
		stats := d.Stats()
		report := &wire.DiskReport{
			Disk:              uint64(id),
			Device:            strings.ToValidUTF8(d.path, "?"),
			CapacityBytes:     stats.CapacityBytes,
			UsedBytes:         stats.UsedBytes,
			GapBytes:          stats.GapBytes,
			Blocks:            stats.Blocks,
			ReclaimableBytes:  min(d.pendingDeletes.size(), stats.UsedBytes),
			UnaccountedBlocks: d.unaccounted.Load(),
			Mark:              d.Mark(),
			NewestBlock:       uint64(d.newest),
		}
		report.Damaged, report.DamagedBlocks = d.damageReport()
		if err := d.Err(); err != nil {
			report.Failure = err.Error()
		}
		r.Disks = append(r.Disks, report)
	}
	return r
}
