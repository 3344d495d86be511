package leader

import (
	"context"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/diskmon"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	// maxHeartbeatDeletes bounds the deletes in one response.
	maxHeartbeatDeletes = 1 << 16
	maxServerDisks      = 256
	// diskFormat came with format 2 of the namespace. Disks wait for that, so that one step ends the way back.
	diskFormat = 2
)

// Heartbeat takes a chunkserver's report and returns its orders.
func (t *Term) Heartbeat(ctx context.Context, r *wire.HeartbeatRequest) (*wire.HeartbeatResponse, error) {
	longest := max(len(r.Address), len(r.Zone), len(r.Name), len(r.Node))
	if len(r.Disks) > maxServerDisks || r.Address == "" || longest > diskmon.MaxLabelLength {
		return nil, status.Errorf(codes.InvalidArgument,
			"a chunkserver needs an address, and may have %d disks and %d bytes each of address, name, node and zone",
			maxServerDisks, diskmon.MaxLabelLength)
	}
	reply := &wire.HeartbeatResponse{GraceNanos: int64(t.cfg.Grace)}
	var effects diskmon.Effects
	seq := t.cluster.write(func() { effects = t.cluster.heartbeat(r, reply) })

	if effects.Restored {
		t.cfg.Log.Warn(
			"a disk has seen more than etcd holds, so etcd was restored; newer blocks are kept; run flatdfs fsck",
			"server", diskmon.ServerName(r))
	}
	for _, check := range effects.Checks {
		go t.checkClaim(check)
	}
	if refusal := effects.Refusal; refusal != nil {
		t.committer.kick.Send()
		if refusal.Final {
			return nil, status.Error(codes.AlreadyExists, refusal.Reason)
		}
		return nil, status.Error(codes.Aborted, refusal.Reason)
	}
	// The disk stores the cluster's ID and the mark, so they must be in etcd first.
	return reply, t.committer.await(ctx, seq)
}

// heartbeat passes a report to the monitor, and what follows from it to repair and
// collection. A server of another cluster, or of none yet, is only told which cluster this is.
func (c *cluster) heartbeat(r *wire.HeartbeatRequest, reply *wire.HeartbeatResponse) (e diskmon.Effects) {
	reply.Cluster, reply.InventoryRound = uint64(c.state.Cluster()), uint64(c.collector.Round())
	if r.Cluster == reply.Cluster {
		if e = c.disks.Heartbeat(r); e.Restored {
			c.leases.RevokeAll()
		}
		if e.Refusal != nil {
			return e
		}
		if c.repair.Suspect(e.Suspect...); e.CameUp {
			c.repair.RetryNow()
		}
		for _, id := range e.Reopened {
			c.collector.Reopened(id)
		}
		room := maxHeartbeatDeletes
		for _, report := range r.Disks {
			if deletes := c.collector.Heartbeat(ident.Disk(report.Disk), room); len(deletes) > 0 {
				dead := &wire.DeadBlocks{Disk: report.Disk, Blocks: ident.Convert[uint64](deletes)}
				reply.Dead, room = append(reply.Dead, dead), room-len(deletes)
			}
		}
		reply.More = room == 0
		if c.state.Format() == namespace.FormatVersion {
			reply.DiskFormat = diskFormat
		}
	}
	reply.Key, reply.OtherKeys = c.keys.Export()
	reply.Epoch, reply.Mark = uint64(c.state.Epoch()), c.state.Mark()
	return e
}
