package chunkserver

import (
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// maxPermits is more than a client has in use at once.
const maxPermits = 128

// permits holds those that one stream has shown, so that each is verified once.
type permits map[string]*wire.Permit

func (s *Server) errNotAccepted() error {
	return fserr.New(fserr.ErrUnavailable, "the chunkserver at %s has not heard from a master yet", s.cfg.Advertise)
}

// checkPermit returns the other copies of a client's block, if the master has granted the client that block.
func (s *Server) checkPermit(seen permits, r *wire.WriteRequest) ([]*wire.Replica, error) {
	p := seen[string(r.Permit)]
	if p == nil {
		key := s.key.Load()
		if key == nil {
			return nil, s.errNotAccepted()
		}
		if p = key.Open(r.Permit); p != nil {
			if len(seen) == maxPermits {
				clear(seen)
			}
			seen[string(r.Permit)] = p
		}
	}
	if p == nil || r.Block < p.FirstBlock || r.Block-p.FirstBlock >= uint64(p.Blocks) || len(p.Replicas) == 0 || p.Replicas[0].Disk != r.Disk {
		return nil, fserr.New(syscall.EACCES, "the writer has no grant for block %d on this disk", r.Block)
	}
	return p.Replicas[1:], nil
}
