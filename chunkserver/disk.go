package chunkserver

import (
	"sync/atomic"

	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/flatlfs"
)

// disk is a device with the state that the server keeps about it.
type disk struct {
	*flatlfs.Disk
	path           string
	newest         ident.Block // the highest ID that it had when it was opened
	pendingDeletes pendingDeletes
	unaccounted    atomic.Int64
	undecided      []uint64 // guarded by Server.inventorying
	damaged        damage
	copying        copying
	meters         diskMeters
}

// findNewest also raises the mark, which reaches the device some seconds after the blocks do.
func (d *disk) findNewest() {
	for id := range d.Blocks() {
		d.newest = max(d.newest, ident.Block(id))
	}
	if d.Cluster() != 0 {
		d.SetMark(max(d.Mark(), uint64(d.newest)))
	}
}

// disk returns one that may be read and written.
func (s *Server) disk(id uint64) (*disk, error) {
	if s.refused.Load() {
		return nil, fserr.New(fserr.ErrUnavailable, "the master has refused the chunkserver at %s; see flatdfs status", s.cfg.Advertise)
	}
	return s.findDisk(id)
}

func (s *Server) findDisk(id uint64) (*disk, error) {
	if d := s.disks[ident.Disk(id)]; d != nil {
		return d, nil
	}
	return nil, fserr.New(fserr.ErrUnavailable, "disk %v is not on the chunkserver at %s", ident.Disk(id), s.cfg.Advertise)
}
