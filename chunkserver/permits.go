package chunkserver

import (
	"syscall"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/permit"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// maxPermits limits the permits that are cached for one stream. It is more than a client uses at once.
const maxPermits = 128

// permits caches the valid permits that a stream has presented, so that each signature is verified only once.
type permits struct {
	keys  *permit.Ring // that they were verified with
	valid map[string]*wire.Permit
}

func (s *Server) errNotAccepted() error {
	return fserr.New(fserr.ErrUnavailable, "the chunkserver at %s has not heard from a master yet", s.cfg.Advertise)
}

// checkPermit verifies that the master has allowed the client to write this block, with this disk as the first replica.
// It returns the other replicas, to which the block must be forwarded.
func (s *Server) checkPermit(seen *permits, r *wire.WriteRequest) ([]*wire.Replica, error) {
	keys := s.keys.Load()
	if keys == nil {
		return nil, s.errNotAccepted()
	}
	if seen.keys != keys || len(seen.valid) == maxPermits {
		*seen = permits{keys, map[string]*wire.Permit{}}
	}
	p := seen.valid[string(r.Permit)]
	if p == nil {
		if p = keys.Open(r.Permit); p != nil {
			seen.valid[string(r.Permit)] = p
		}
	}
	coversBlock := p != nil && r.Block >= p.FirstBlock && r.Block-p.FirstBlock < uint64(p.Blocks)
	if !coversBlock || len(p.Replicas) == 0 || p.Replicas[0].Disk != r.Disk {
		return nil, fserr.New(syscall.EACCES, "the writer has no grant for block %d on this disk", r.Block)
	}
	return p.Replicas[1:], nil
}

// checkToken verifies that the master has given a tenant the location of a block. Block IDs can be guessed.
func (s *Server) checkToken(r *wire.ReadRequest) error {
	switch keys := s.keys.Load(); {
	case keys == nil:
		return s.errNotAccepted()
	case !keys.Accepts(ident.Block(r.Block), r.Token):
		return fserr.New(syscall.EACCES, "the reader has no valid token for block %d", r.Block)
	}
	return nil
}
