package chunkserver

import (
	"sync/atomic"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/internal/wake"
	"github.com/flatdfs/flatdfs/pkg/flatlfs"
)

// disk is a device with the state that the server keeps about it.
type disk struct {
	*flatlfs.Disk
	path           string
	newest         ident.Block // the highest block ID on the disk when it was opened
	pendingDeletes pendingDeletes
	unaccounted    atomic.Int64
	undecided      []uint64 // blocks for recheckUndecided; guarded by Server.inventorying
	damaged        damage
	copying        copying
	meters         diskMeters
	mayUpgrade     wake.Signal
}

// findNewest records the highest block ID on the disk, and raises the disk's mark to at least that ID.
//
// The mark says how far the cluster's counter of block IDs has come. A new leader reads it to avoid reusing an ID, and
// to notice that etcd was restored. It becomes durable some seconds after the blocks do, so after a crash it may be
// lower than the ID of a stored block.
func (d *disk) findNewest() {
	for id := range d.Blocks() {
		d.newest = max(d.newest, ident.Block(id))
	}
	if d.Cluster() != 0 {
		d.SetMark(max(d.Mark(), uint64(d.newest)))
	}
}

// disk returns the disk for a read or a write. It fails while the master refuses this server.
func (s *Server) disk(id uint64) (*disk, error) {
	if s.refused.Load() {
		return nil, fserr.New(fserr.ErrUnavailable,
			"the master has refused the chunkserver at %s; see flatdfs status", s.cfg.Advertise)
	}
	return s.findDisk(id)
}

func (s *Server) findDisk(id uint64) (*disk, error) {
	if d := s.disks[ident.Disk(id)]; d != nil {
		return d, nil
	}
	return nil, fserr.New(fserr.ErrUnavailable,
		"disk %v is not on the chunkserver at %s", ident.Disk(id), s.cfg.Advertise)
}
