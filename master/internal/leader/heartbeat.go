package leader

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/master/internal/namespace"
	"github.com/flatdfs/flatdfs/master/internal/platform"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	// maxHeartbeatDead bounds the orders in one response.
	maxHeartbeatDead = 1 << 16
	maxServerDisks   = 256
	maxLabelLength   = 512
)

// Heartbeat takes a chunkserver's report and returns its orders.
func (t *Term) Heartbeat(ctx context.Context, r *wire.HeartbeatRequest) (*wire.HeartbeatResponse, error) {
	if len(r.Disks) > maxServerDisks || r.Address == "" || max(len(r.Address), len(r.Zone), len(r.Name), len(r.Node)) > maxLabelLength {
		return nil, status.Errorf(codes.InvalidArgument,
			"a chunkserver needs an address, and may have %d disks and %d bytes each of address, name, node and zone", maxServerDisks, maxLabelLength)
	}
	t.mu.Lock()
	reply := &wire.HeartbeatResponse{Cluster: uint64(t.state.Cluster()), GraceNanos: int64(t.cfg.Grace), InventoryRound: t.inventoryRound}
	var restored bool
	if r.Cluster == reply.Cluster {
		for _, report := range r.Disks {
			restored = t.state.HearMark(report.Mark) || restored
		}
		if restored {
			t.afterRestore = true
			defer t.cfg.Log.Warn("a disk has seen more than etcd holds, so etcd was restored; newer blocks are kept; run flatdfs fsck", "server", serverName(r))
		}
		if err := t.checkClaims(r); err != nil {
			t.mu.Unlock()
			t.kick.Send()
			return nil, err
		}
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
	reply.Epoch, reply.Mark, reply.Key = uint64(t.state.Epoch()), t.state.Mark(), t.key[:]
	seq := t.state.Latest()
	t.mu.Unlock()
	// A disk must not keep a cluster's identity, or a mark, that could still be lost.
	return reply, t.settle(ctx, seq)
}

func (t *Term) hear(r *wire.HeartbeatRequest, report *wire.DiskReport) *liveDisk {
	id := ident.Disk(report.Disk)
	d, known := t.state.Disk(id)
	if !known {
		t.noteReplaced(r)
	}
	moved := known && !isHolder(d, r)
	if moved { // writers with old grants might still reach a copy at the old address
		t.sealSetsOn(id)
		delete(t.claims, claimKey{id, r.Address, serverName(r)})
	}
	d.ID, d.Zone, d.Device = id, t.zoneOf(r, d), deviceName(report)
	d.Address, d.Server, d.Node = strings.Clone(r.Address), strings.Clone(serverName(r)), strings.Clone(r.Node)
	t.state.PutDisk(d)
	live := t.disks[id]
	if live == nil {
		live = new(liveDisk)
		t.disks[id] = live
	}
	if !live.up() {
		t.mender.retryNow()
	}
	if moved || r.Starting { // what was known of the disk may have been of another copy
		live.counting, live.counted = nil, nil
	}
	if r.Starting && t.looksOutdated(report) {
		live.outdated = true
		for _, set := range t.expected(id).sets {
			t.mender.suspect(set)
		}
		t.mender.retryNow()
	}
	for _, block := range report.Damaged {
		if set, ok := t.state.SetOf(ident.Block(block)); ok {
			t.mender.suspect(set)
		}
	}
	live.report, live.heardAt, live.left = report, time.Now(), r.Leaving
	delete(t.replaced, id)
	return live
}

// noteCaughtUp ends the state of being outdated once none of a disk's sets is in doubt.
func (t *Term) noteCaughtUp() {
	m := &t.mender
	inDoubt := func(set ident.Set) bool { return m.suspects[set] || m.checking[set] || m.lost[set] > 0 }
	for id, live := range t.disks {
		live.outdated = live.outdated && slices.ContainsFunc(t.expected(id).sets, inDoubt)
	}
}

func deviceName(report *wire.DiskReport) string {
	return strings.Clone(strings.ToValidUTF8(report.Device[:min(len(report.Device), maxLabelLength)], ""))
}

func serverName(r *wire.HeartbeatRequest) string { return cmp.Or(r.Name, r.Address) }

// zoneOf prefers what a server says to what the platform does, and that to what was known of the same node before.
func (t *Term) zoneOf(r *wire.HeartbeatRequest, before namespace.Disk) string {
	switch zone, known := t.cfg.Platform.Zone(r.Node); {
	case r.Zone != "":
		return strings.Clone(r.Zone)
	case known:
		return zone
	case r.Node != "" && r.Node == before.Node && t.cfg.Platform != (platform.None{}):
		return before.Zone
	default:
		return ""
	}
}

// noteReplaced is for a server that brings a new disk. One that it had before
// and now lacks has been swapped out, and there is no use in waiting for it.
func (t *Term) noteReplaced(r *wire.HeartbeatRequest) {
	for d := range t.state.Disks() {
		if d.Server == serverName(r) && !slices.ContainsFunc(r.Disks, func(report *wire.DiskReport) bool { return ident.Disk(report.Disk) == d.ID }) {
			t.replaced[d.ID] = true
			if live := t.disks[d.ID]; live != nil {
				live.left = true
			}
		}
	}
}
