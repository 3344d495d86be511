package leader

import (
	"context"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	// downAfter is how long a disk may go unreported before it gets no new blocks.
	downAfter = 4 * time.Second
	// maxHeartbeatDead bounds the orders in one response.
	maxHeartbeatDead = 1 << 16
	maxServerDisks   = 256
	maxLabelLength   = 512
)

// liveDisk is what heartbeats tell of a disk. None of it is in the log.
type liveDisk struct {
	report  *wire.DiskReport
	heardAt time.Time
	left    bool
	dead    []ident.Block // orders that it has yet to fetch
}

func (d *liveDisk) up() bool       { return d != nil && !d.left && time.Since(d.heardAt) < downAfter }
func (d *liveDisk) writable() bool { return d.up() && d.report.Failure == "" }

// Heartbeat takes a chunkserver's report and returns its orders.
func (t *Term) Heartbeat(ctx context.Context, r *wire.HeartbeatRequest) (*wire.HeartbeatResponse, error) {
	if len(r.Disks) > maxServerDisks || r.Address == "" || max(len(r.Address), len(r.Zone)) > maxLabelLength {
		return nil, status.Errorf(codes.InvalidArgument,
			"a chunkserver needs an address, and may have %d disks and %d bytes of address and zone", maxServerDisks, maxLabelLength)
	}
	t.mu.Lock()
	reply := &wire.HeartbeatResponse{
		Cluster: uint64(t.state.Cluster()), Epoch: uint64(t.state.Epoch()),
		GraceNanos: int64(t.cfg.Grace), InventoryRound: t.inventoryRound,
	}
	if r.Cluster == reply.Cluster {
		room := maxHeartbeatDead
		for _, report := range r.Disks {
			live := t.hear(r, report)
			n := min(len(live.dead), room)
			if n > 0 {
				reply.Dead = append(reply.Dead, &wire.DeadBlocks{Disk: report.Disk, Blocks: ident.Convert[uint64](live.dead[:n])})
			}
			if live.dead, room = live.dead[n:], room-n; len(live.dead) == 0 {
				live.dead = nil
			}
		}
		reply.More = room == 0
	}
	seq := t.state.Latest()
	t.mu.Unlock()
	// A disk must not join a cluster whose identity could still be lost.
	return reply, t.settle(ctx, seq)
}

func (t *Term) hear(r *wire.HeartbeatRequest, report *wire.DiskReport) *liveDisk {
	id := ident.Disk(report.Disk)
	t.state.PutDisk(namespace.Disk{ID: id, Address: strings.Clone(r.Address), Zone: strings.Clone(r.Zone)})
	live := t.disks[id]
	if live == nil {
		live = new(liveDisk)
		t.disks[id] = live
	}
	if report.Failure != "" && live.report.GetFailure() == "" {
		t.cfg.Log.Error("a disk has failed", "disk", id, "address", r.Address, "error", report.Failure)
	}
	live.report, live.heardAt, live.left = report, time.Now(), r.Leaving
	return live
}
