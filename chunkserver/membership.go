package chunkserver

import (
	"errors"
	"fmt"
	"strings"

	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/rpc"
	"github.com/flatdfs/flatdfs/pkg/flatlfs"
)

// join records the cluster's ID on the disks that have none. If any disk belongs to another cluster, it changes none of
// them.
func (s *Server) join(cluster ident.Cluster) error {
	for _, d := range s.disks {
		if owner := ident.Cluster(d.Cluster()); owner != 0 && owner != cluster {
			return fmt.Errorf("%s belongs to cluster %v but the master serves cluster %v, so it was %w; "+
				"check --master, and that the master has the etcd that it had before; if its blocks are not needed, %s",
				d.path, owner, cluster, flatlfs.ErrForeign, s.wipeHint(d.path, d.ID().String()))
		}
	}
	for _, d := range s.disks {
		// A failed disk need not join: heartbeats report the failure, and it gets no blocks.
		if err := d.Join(flatlfs.ClusterID(cluster)); err != nil && !errors.Is(err, flatlfs.ErrFailed) {
			return err
		}
	}
	s.leader.mu.Lock()
	defer s.leader.mu.Unlock()
	s.leader.cluster = cluster
	return nil
}

// suspend stops all reads, writes and deletes until a master accepts the disks again. It is called when the master
// refuses them, because another server may hold disks with the same IDs.
func (s *Server) suspend(refusedAsDuplicate bool) {
	s.refused.Store(true)
	s.ready.Store(false)
	s.leader.mu.Lock()
	defer s.leader.mu.Unlock()
	s.leader.client, s.leader.refusedAsDuplicate = nil, s.leader.refusedAsDuplicate || refusedAsDuplicate
	for _, d := range s.disks {
		d.pendingDeletes.cancel()
	}
}

// explainDuplicate adds to the master's refusal of a duplicate disk a hint on how to wipe that disk.
func (s *Server) explainDuplicate(refusal error) error {
	for id, d := range s.disks {
		if reason := rpc.Reason(refusal); strings.Contains(reason, id.String()) {
			return fmt.Errorf("%s. If it is an old copy, and only then, %s", reason, s.wipeHint(d.path, id.String()))
		}
	}
	return refusal
}
