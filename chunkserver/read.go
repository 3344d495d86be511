package chunkserver

import (
	"time"

	"github.com/flatdfs/flatdfs/internal/checksum"
	"github.com/flatdfs/flatdfs/internal/fserr"
	"github.com/flatdfs/flatdfs/internal/ident"
	"github.com/flatdfs/flatdfs/pkg/flatlfs"
	"github.com/flatdfs/flatdfs/pkg/wire"
)

// pageSize is the least that a device reads. A block may begin and end within one.
const pageSize = 4096

// readCost estimates the memory that a read needs. Replies hold whole checksum units, so one may be up to a unit longer
// than the requested range at each end.
func (s *Server) readCost(r *wire.ReadRequest) int {
	cost := int(min(r.Length, flatlfs.MaxBlockSize)) + 2*checksum.UnitSize
	if d := s.disks[ident.Disk(r.Disk)]; d != nil {
		size, _ := d.Size(flatlfs.BlockID(r.Block))
		cost = min(cost, size+2*pageSize)
	}
	return callOverhead + cost
}

func (s *Server) read(call readCall, isTenant bool, arrived time.Time) {
	r, id := call.Request, flatlfs.BlockID(call.Request.Block)
	d, err := s.disk(r.Disk)
	if err == nil && isTenant {
		err = s.checkToken(r)
	}
	if err != nil {
		call.Reply(s.countRead(arrived, &wire.ReadReply{Error: fserr.ToWire(err)}))
		return
	}
	// Look the block up in the disk's index first, so that the cache never serves a block that the disk has lost.
	size, _ := d.Size(id)
	whole := size <= maxCached && int64(r.Offset) < int64(size) && r.Length > 0
	if whole {
		if data, sum := s.cache.get(ident.Block(id)); data != nil {
			s.metrics.cacheHits.Add(1)
			call.Reply(s.countRead(arrived, &wire.ReadReply{Data: data, Sums: []uint32{sum}}))
			return
		}
	}
	d.ReadAsync(id, int(r.Offset), int(r.Length), func(u flatlfs.Units, err error) {
		if s.recordRead(d, id, err); whole && err == nil {
			s.cache.put(ident.Block(id), u.Data, u.Sums[0])
		}
		reply := &wire.ReadReply{
			Error: fserr.ToWire(s.storeError(err)), Offset: uint32(u.Offset), Data: u.Data, Sums: u.Sums,
		}
		call.ReplyThen(s.countRead(arrived, reply), u.Release)
	})
}

func (s *Server) countRead(arrived time.Time, reply *wire.ReadReply) *wire.ReadReply {
	s.metrics.reads.Answered(time.Since(arrived), reply.Error)
	s.metrics.sentBytes.Add(int64(len(reply.Data)))
	return reply
}
