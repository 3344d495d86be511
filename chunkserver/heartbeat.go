package chunkserver

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/permit"
	"github.com/flatdfs/flatdfs/internal/retry"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/pkg/flatlfs"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

const (
	heartbeatInterval = 500 * time.Millisecond
	heartbeatTimeout  = 2 * time.Second
	// quietFor is how long the master may be away before that is worth a warning.
	quietFor = 5 * time.Second
)

// orders is what the server remembers of the leader.
type orders struct {
	mu             sync.Mutex
	leader         wire.MasterClient
	cluster        ident.Cluster // zero until every disk has joined
	epoch          ident.Epoch
	grace          time.Duration
	inventoryRound uint64
	heardAt        time.Time
	takenForCopy   bool // which the next leader must be told
}

var errOldEpoch = errors.New("the master's epoch is older than one seen before")

// heartbeatLoop reports to the leader, wherever it is. It fails only for a disk of another cluster.
func (s *Server) heartbeatLoop(ctx context.Context) error {
	var pacer retry.Pacer
	for warned := false; ctx.Err() == nil; {
		leader, err := s.masters.Leader(ctx)
		for err == nil {
			var again bool
			if again, err = s.heartbeat(ctx, leader); err == nil {
				pacer, warned = retry.Pacer{}, false
				if !again {
					err = retry.Sleep(ctx, heartbeatInterval)
				}
			}
			if ctx.Err() != nil {
				s.leave(leader)
			}
		}
		if errors.Is(err, flatlfs.ErrForeign) {
			return err
		}
		if !warned && pacer.Elapsed() > quietFor && ctx.Err() == nil {
			s.cfg.Log.Warn("cannot report to a master; retrying", "reason", rpc.Reason(err))
			warned = true
		}
		_ = pacer.Wait(ctx)
	}
	return nil
}

// heartbeat sends one report, and says whether the next should follow at once.
func (s *Server) heartbeat(ctx context.Context, leader wire.MasterClient) (again bool, err error) {
	s.reporting.Lock()
	defer s.reporting.Unlock()
	ctx, cancel := context.WithTimeout(ctx, heartbeatTimeout)
	defer cancel()
	request := s.report()
	reply, err := leader.Heartbeat(ctx, request)
	if code := status.Code(err); code == codes.AlreadyExists {
		s.standDown(true)
		return false, s.explainClaim(err)
	} else if code == codes.Aborted {
		s.standDown(false)
	}
	if err != nil {
		return false, err
	}
	if reply.Cluster != request.Cluster {
		return true, s.join(ident.Cluster(reply.Cluster))
	}

	o := &s.orders
	o.mu.Lock()
	defer o.mu.Unlock()
	epoch := ident.Epoch(reply.Epoch)
	if epoch < o.epoch {
		return false, errOldEpoch
	}
	// Orders may have been lost while there was no contact.
	if epoch > o.epoch || !s.ready.Load() || reply.InventoryRound != o.inventoryRound || time.Since(o.heardAt) > heartbeatTimeout {
		s.inventoryDue.Send()
	}
	o.heardAt, o.takenForCopy = time.Now(), false
	for _, d := range s.disks {
		if d.SetMark(reply.Mark); epoch > o.epoch {
			d.trash.pardon()
		}
	}
	o.leader, o.epoch, o.grace, o.inventoryRound = leader, epoch, time.Duration(reply.GraceNanos), reply.InventoryRound
	for _, dead := range reply.Dead {
		if d := s.disks[ident.Disk(dead.Disk)]; d != nil {
			d.discard(dead.Blocks, o.grace)
		}
	}
	if len(reply.Key) == len(permit.Key{}) {
		s.key.Store(new(permit.Key(reply.Key)))
	}
	s.refused.Store(false)
	s.ready.Store(true)
	return reply.More, nil
}

// explainClaim adds how to wipe the disk that the master's refusal names.
func (s *Server) explainClaim(refusal error) error {
	for id, d := range s.disks {
		if reason := rpc.Reason(refusal); strings.Contains(reason, id.String()) {
			return fmt.Errorf("%s. If it is an old copy, and only then, %s", reason, s.wipeHint(d.path, id.String()))
		}
	}
	return refusal
}

// standDown leaves the disks alone until a master accepts them. Another server may hold their IDs.
func (s *Server) standDown(takenForCopy bool) {
	s.refused.Store(true)
	s.ready.Store(false)
	s.orders.mu.Lock()
	defer s.orders.mu.Unlock()
	s.orders.leader, s.orders.takenForCopy = nil, s.orders.takenForCopy || takenForCopy
	for _, d := range s.disks {
		d.trash.pardon()
	}
}

func (s *Server) report() *wire.HeartbeatRequest {
	s.orders.mu.Lock()
	r := &wire.HeartbeatRequest{Cluster: uint64(s.orders.cluster), Address: s.cfg.Advertise, Name: s.cfg.Name, Node: s.cfg.Node, Zone: s.cfg.Zone}
	r.Starting, r.WasRefused = s.orders.epoch == 0, s.orders.takenForCopy
	s.orders.mu.Unlock()
	for id, d := range s.disks {
		stats := d.Stats()
		report := &wire.DiskReport{
			Disk: uint64(id), Device: strings.ToValidUTF8(d.path, "?"), CapacityBytes: stats.CapacityBytes, UsedBytes: stats.UsedBytes, Blocks: stats.Blocks,
			ReclaimableBytes: min(d.trash.size(), stats.UsedBytes), UnaccountedBlocks: d.unaccounted.Load(), Mark: d.Mark(),
			NewestBlock: uint64(d.newest),
		}
		report.Damaged, report.DamagedBlocks = d.damageReport()
		if err := d.Err(); err != nil {
			report.Failure = err.Error()
		}
		r.Disks = append(r.Disks, report)
	}
	return r
}

// join makes new disks the cluster's own, but none of them if any belongs to another.
func (s *Server) join(cluster ident.Cluster) error {
	for _, d := range s.disks {
		if owner := ident.Cluster(d.Cluster()); owner != 0 && owner != cluster {
			return fmt.Errorf("%s belongs to cluster %v but the master serves cluster %v, so it was %w; "+
				"check --master, and that the master has the etcd that it had before; if its blocks are not needed, %s",
				d.path, owner, cluster, flatlfs.ErrForeign, s.wipeHint(d.path, d.ID().String()))
		}
	}
	for _, d := range s.disks {
		// A disk that has failed is reported as such, and takes no blocks.
		if err := d.Join(flatlfs.ClusterID(cluster)); err != nil && !errors.Is(err, flatlfs.ErrFailed) {
			return err
		}
	}
	s.orders.mu.Lock()
	defer s.orders.mu.Unlock()
	s.orders.cluster = cluster
	return nil
}

// leave tells the leader to send no more writers here.
func (s *Server) leave(leader wire.MasterClient) {
	ctx, cancel := context.WithTimeout(context.Background(), heartbeatInterval)
	defer cancel()
	r := s.report()
	r.Leaving = true
	_, _ = leader.Heartbeat(ctx, r) // or else it notices our silence
}
